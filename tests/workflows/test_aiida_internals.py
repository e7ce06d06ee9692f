"""What we assume of AiiDA's private parts. A failure here after an upgrade means: read aiida_internals.py again."""

import ast
import asyncio
import inspect
from pathlib import Path

import plumpy
import pytest
from aiida import orm
from aiida.brokers.zeromq import service
from aiida.engine import ProcessState
from aiida.engine.daemon import client
from aiida.manage import get_manager

import aiida_csplattice
from aiida_csplattice.workflows.aiida_internals import (
    PollingWorkChain,
    database_errors_to,
    mark_killed_and_seal,
    replace_extras,
    sqlite_pragma,
)

pytestmark = pytest.mark.usefixtures("aiida_profile")


class WaitsForAnExtra(PollingWorkChain):
    @classmethod
    def define(cls, spec):
        super().define(spec)
        spec.outline(cls.begin, cls.end)

    def node_attributes(self):
        return {"colour": "red"}

    def can_continue(self):
        return self.node.base.extras.get("go", False)

    def begin(self):
        self.wait("Waiting for the extra")

    def end(self):
        self.node.base.extras.set("ended", True)


@pytest.fixture
def waiting():
    """The process after it has begun to wait, and a function that lets its runner work for a moment."""
    runner = get_manager().create_runner(communicator=None)
    process = WaitsForAnExtra(runner=runner)
    task = runner.loop.create_task(process.step_until_terminated())

    def work(until=lambda: True):
        for _ in range(600):
            runner.run_until_complete(runner.loop.create_task(asyncio.sleep(0.2)))
            if until():
                return

    work(lambda: process.state == ProcessState.WAITING)
    yield process, work
    process.kill(force_kill=True)
    task.cancel()


def test_it_shows_as_waiting_until_its_condition_holds(waiting):
    process, work = waiting
    node = orm.load_node(process.node.pk)
    work()
    assert (node.process_state, node.process_status) == (ProcessState.WAITING, "Waiting for the extra")
    assert node.base.attributes.get("colour") == "red" and "ended" not in node.base.extras.all
    node.base.extras.set("go", True)
    work(lambda: node.is_terminated)
    assert node.is_finished_ok and node.base.extras.get("ended") and node.process_status is None


def test_it_goes_on_waiting_when_loaded_from_its_checkpoint(waiting):
    process, work = waiting
    process.can_continue = lambda: False  # the first stands for that of a dead worker
    runner = process.runner
    loaded = runner.persister.load_checkpoint(process.pid).unbundle(plumpy.LoadSaveContext(runner=runner))
    runner.loop.create_task(loaded.step_until_terminated())
    work()
    assert loaded.state == ProcessState.WAITING
    process.node.base.extras.set("go", True)
    work(loaded.has_terminated)
    assert loaded.node.is_finished_ok
    process.kill = lambda **_: None


def test_it_can_be_paused_and_killed_while_it_waits(waiting):
    process, work = waiting
    process.pause()
    process.node.base.extras.set("go", True)
    work()
    assert process.node.paused and "ended" not in process.node.base.extras.all
    process.kill()
    work(process.has_terminated)
    assert process.node.is_killed


def test_a_pragma_stays_on_the_connection_that_aiida_uses():
    sqlite_pragma()("busy_timeout = 7000")
    orm.Int(1).store()
    assert sqlite_pragma()("busy_timeout") == 7000


def test_the_broker_notes_its_address_where_we_look():
    assert "broker.sockets" in inspect.getsource(service)
    assert "dir" in get_manager().get_config().filepaths(get_manager().get_profile())["broker_service"]


def test_the_drivers_errors_reach_a_listener_and_only_while_it_listens():
    heard = []
    with database_errors_to(heard.append), pytest.raises(Exception, match="syntax error"):
        sqlite_pragma()("(")
    with pytest.raises(Exception, match="syntax error"):
        sqlite_pragma()("(")
    assert [error.sqlite_errorname for error in heard] == ["SQLITE_ERROR"]


def test_a_process_without_a_runner_can_be_sealed():
    node = orm.WorkChainNode()
    node.set_process_state("waiting")
    node.set_checkpoint("left behind")
    mark_killed_and_seal(node.store(), "Its runner died.")
    assert node.is_killed and node.is_sealed and node.checkpoint is None


def test_extras_are_replaced_in_bulk():
    nodes = [orm.Int(number).store() for number in range(2)]
    replace_extras({node.pk: {"twice": 2 * node.value} for node in nodes})
    assert [orm.load_node(node.pk).base.extras.get("twice") for node in nodes] == [0, 2]


def test_the_daemon_is_started_by_the_words_that_we_look_for():
    assert "start-circus" in inspect.getsource(client)


@pytest.mark.parametrize(
    "name",
    [
        "bulk_update",
        "check_service_reachable",
        "continue_process",
        "delete_checkpoint",
        "get_daemon_pid",
        "get_nodes_export",
        "get_session",
        "iter_object_streams",
        "load_checkpoint",
        "reset_config",
        "set_process_state",
    ],
)
def test_no_other_module_uses_a_private_name(name):
    sources = Path(aiida_csplattice.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if name in path.read_text(encoding="utf-8")] == ["aiida_internals.py"]


def test_no_other_module_hooks_into_aiidas_storage():
    root = Path(aiida_csplattice.__file__).parent
    imported = {
        (path.name, node.module)
        for path in root.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith(("sqlalchemy", "aiida.storage"))
    }
    assert imported == {("aiida_internals.py", "sqlalchemy")}
