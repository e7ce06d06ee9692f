"""Waking AiiDA's ZeroMQ broker."""

import tempfile

import zmq

from aiida_csplattice.campaigns import profile


def test_waking_is_a_hang_up_to_the_broker_and_harmless_without_one(tmp_path, monkeypatch):
    addresses = tmp_path / "broker.sockets"
    monkeypatch.setattr(profile, "_broker_addresses", lambda: addresses)
    profile.wake_broker()
    with tempfile.TemporaryDirectory() as folder, zmq.Context() as context, context.socket(zmq.ROUTER) as router:
        addresses.write_text(folder)
        profile.wake_broker()
        router.bind(f"ipc://{folder}/router.sock")
        with router.get_monitor_socket(zmq.EVENT_DISCONNECTED) as hang_ups:
            profile.wake_broker()
            assert hang_ups.poll(30_000)
