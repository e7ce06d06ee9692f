"""The AiiDA profile and daemon that commands use."""

import fcntl
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil
from aiida.common import exceptions
from aiida.manage import get_manager
from aiida.manage.configuration import create_profile
from aiida.plugins import BrokerFactory

from aiida_csplattice.calculations.local_code import local_computer
from aiida_csplattice.errors import InputError, did_you_mean
from aiida_csplattice.workflows.aiida_internals import (
    broker_address_file,
    broker_answers,
    daemon_process_lives,
    database_errors_to,
    reloaded_config,
    sqlite_pragma,
)

_EMBEDDED = "csplattice"
_EMAIL = "csplattice@localhost"
_POLL_SECONDS = 1  # how soon a WorkChain without a broker sees that its child has ended; AiiDA's default is 60
_DAEMON_TIMEOUT = 60  # a busy daemon needs this long to answer; at AiiDA's 2 s, a restart leaves it stopped
_LOCK_PATIENCE_MS = 600_000  # importing an archive can write for minutes; after SQLite's own 5 s, a campaign would fail
_SQLITE_CANNOT_WRITE = ("SQLITE_FULL", "SQLITE_IOERR")  # a quota or a limit on file size gives the second
_POSTGRESQL_DISK_FULL = "53100"
_LOCAL_DISKS = ("apfs", "btrfs", "ext3", "ext4", "f2fs", "hfs", "overlay", "tmpfs", "xfs", "zfs")


def use_profile(name: str | None, say: Callable[[str], None]) -> None:
    """Load the named profile, or the current one. Where there is none, make an embedded one and `say` so."""
    manager = get_manager()
    config = manager.get_config(create=True)
    if name is not None and name not in config.profile_names:
        hint = did_you_mean(name, config.profile_names) if config.profile_names else ""
        raise InputError(f"There is no AiiDA profile called {name!r}.{hint}")
    embed = name is None and manager.get_profile() is None and config.default_profile_name is None
    if embed:
        name = _embedded_profile(say)
    try:
        manager.load_profile(name, allow_switch=True)
        manager.get_profile_storage()
    except (
        exceptions.UnreachableStorage,
        exceptions.IncompatibleStorageSchema,
        exceptions.LockedProfileError,
    ) as error:
        raise InputError(f"The AiiDA profile cannot be used: {error}") from None
    if embed:
        with _set_up_lock():
            local_computer()


def daemon_is_up() -> bool:
    """Whether the profile has a daemon, and that is running."""
    return get_manager().get_profile().process_control_backend is not None and daemon_process_lives()


@contextmanager
def full_database_reported(on_fault: Callable[[], None] = lambda: None) -> Iterator[None]:
    """End with an `InputError` if the database could not be written, whatever other errors followed from that.

    `on_fault` is called at once, so that it can stop what would otherwise wait for ever.
    """
    faults = []

    def note(error: BaseException) -> None:
        is_sqlite_fault = (getattr(error, "sqlite_errorname", None) or "").startswith(_SQLITE_CANNOT_WRITE)
        if is_sqlite_fault or getattr(error, "sqlstate", None) == _POSTGRESQL_DISK_FULL:
            faults.append(error)
            on_fault()

    try:
        with database_errors_to(note):
            yield
    finally:
        if faults:
            raise InputError(
                f"AiiDA's database cannot be written ({faults[0]}). Its disk or your quota is probably full; "
                "`verdi profile show` says where it is. Once there is room, `csplattice resume` carries a campaign on "
                "from every finished relaxation."
            ) from None


def share_database() -> None:
    """Let other programs use an SQLite profile beside the campaign that this one is about to start.

    The embedded profile gets a write-ahead log, with which readers and a writer never wait for each other. That needs
    memory shared by all its users, so a database on a network file system keeps its journal.
    """
    profile = get_manager().get_profile()
    if pragma := sqlite_pragma():
        pragma(f"busy_timeout = {_LOCK_PATIENCE_MS}")
        if profile.name == _EMBEDDED and _file_system(Path(profile.storage_config["filepath"])) in _LOCAL_DISKS:
            with _set_up_lock():
                pragma("journal_mode = WAL")


def _file_system(path: Path) -> str:
    mounts = {Path(each.mountpoint): each.fstype for each in psutil.disk_partitions(all=True)}
    return next((mounts[folder] for folder in (path.resolve(), *path.resolve().parents) if folder in mounts), "")


def check_broker() -> None:
    """Refuse a profile that cannot have a daemon."""
    if get_manager().get_profile().process_control_backend is None:
        raise InputError("This profile has no broker, so it has no daemon. See `verdi profile configure-broker`.")


def start_daemon(say: Callable[[str], None]) -> None:
    """Start the daemon unless it is up."""
    manager = get_manager()
    check_broker()
    if daemon_is_up():
        return
    say("Starting the AiiDA daemon; `verdi daemon stop` stops it.")
    if (address := broker_address_file()) and not broker_answers():
        address.unlink(missing_ok=True)
    # AiiDA looks for `verdi` on PATH, which lacks it when this command was called by its full path.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])
    words = ["verdi", "--profile", manager.get_profile().name, "daemon", "start", "--timeout", str(_DAEMON_TIMEOUT)]
    environment = {**os.environ, "PATH": path, "AIIDA_PATH": str(manager.get_config().dirpath)}
    started = subprocess.run(words, env=environment, capture_output=True, text=True, check=False)
    if started.returncode:
        raise InputError(f"The AiiDA daemon did not start: {(started.stderr or started.stdout).strip()}")
    deadline = time.monotonic() + _DAEMON_TIMEOUT
    while not broker_answers():
        if time.monotonic() > deadline:
            raise InputError("The AiiDA daemon started, but its broker does not answer. See `verdi status`.")
        time.sleep(0.2)


@contextmanager
def _set_up_lock() -> Iterator[None]:
    """Two first commands may start at once; the second must see what the first has made."""
    with (Path(get_manager().get_config().dirpath) / "csplattice.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _embedded_profile(say: Callable[[str], None]) -> str:
    with _set_up_lock():
        config = reloaded_config()
        if _EMBEDDED not in config.profile_names:
            broker = {
                "broker_backend": "core.zeromq",
                "broker_config": BrokerFactory("core.zeromq").get_default_config(),
            }
            create_profile(
                config, name=_EMBEDDED, email=_EMAIL, storage_backend="core.sqlite_dos", storage_config={}, **broker
            )
            config.set_option("runner.poll.interval", _POLL_SECONDS, scope=_EMBEDDED)
            config.set_option("daemon.timeout", _DAEMON_TIMEOUT, scope=_EMBEDDED)
            say(f"There was no AiiDA profile, so the embedded profile {_EMBEDDED!r} was made in {config.dirpath}.")
        config.set_default_profile(_EMBEDDED)
        config.store()
    return _EMBEDDED
