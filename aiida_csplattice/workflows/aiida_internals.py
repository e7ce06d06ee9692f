"""Every use of what AiiDA keeps private, each with what users would lose without it.

All of it concerns our own processes or our own profile. aiida-core is pinned to the minor version that this was tested
with, and tests/workflows/test_aiida_internals.py fails when one of these names changes its meaning.
"""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import psutil
from aiida import orm
from aiida.engine import ProcessState, Runner, WorkChain
from aiida.manage import get_manager
from aiida.manage.configuration import reset_config
from plumpy import Continue, LoadSaveContext, Wait
from sqlalchemy import Engine, event

if TYPE_CHECKING:
    from aiida_csplattice.workflows.context import PollingContext

_FIRST_LOOK = 0.05  # seconds; each look waits a tenth longer, since a job that has run long will not end just now
_SLOWEST_LOOK = 3.0


class PollingWorkChain(WorkChain):
    """A WorkChain that can wait for a condition, and whose node has attributes of its own."""

    ctx: "PollingContext"

    def on_create(self) -> None:
        self.ctx.waiting_since = None
        super().on_create()

    def node_attributes(self) -> dict[str, Any]:
        """Return the attributes by which queries find the node."""
        raise NotImplementedError

    def can_continue(self) -> bool:
        """Whether the wait that `wait` began is over."""
        raise NotImplementedError

    def wait(self, status: str) -> None:
        """Stay in the state Waiting after this step, until `can_continue`.

        `to_context` wakes only when all that it awaits has ended, so one straggler would leave the cluster idle.
        """
        self.ctx.waiting_since = time.time()
        self.set_status(status)

    def init(self) -> None:
        super().init()
        if self.state == ProcessState.WAITING and self.ctx.waiting_since:  # loaded from a checkpoint
            self.call_soon(self.resume)

    def resume(self, *args: Any) -> None:
        """AiiDA calls this at once on a WorkChain that waits and has nothing in `to_context`."""
        if self.state != ProcessState.WAITING:
            return
        since = self.ctx.waiting_since
        if since is None or self.can_continue():
            super().resume(*args)
        else:
            delay = min(_FIRST_LOOK + (time.time() - since) / 10, _SLOWEST_LOOK)
            self.loop.call_later(delay, self.call_soon, self.resume)

    def _do_step(self) -> Any:
        """A step has no public way to enter Waiting without a process to await."""
        if self.ctx.waiting_since is not None:
            self.ctx.waiting_since = None
            self.set_status(None)
        command = super()._do_step()
        wants_to_wait = self.ctx.waiting_since is not None
        return Wait(self._do_step) if wants_to_wait and isinstance(command, Continue) else command

    def _setup_db_record(self) -> None:
        """A stored process node takes no new attributes, and no public hook comes before it is stored."""
        self.node.base.attributes.set_many(self.node_attributes())
        super()._setup_db_record()


def mark_killed_and_seal(node: orm.ProcessNode, reason: str) -> None:
    """Do for a process what its dead runner cannot. AiiDA kills only live processes, and exports only sealed ones."""
    if not node.is_terminated:
        node.set_process_state(ProcessState.KILLED)
        node.set_process_status(reason)
    node.delete_checkpoint()
    node.seal()


def continue_from_checkpoint(node: orm.ProcessNode, runner: Runner) -> None:
    """Have this runner, or the daemon that it belongs to, carry on a process whose own runner has died.

    AiiDA does so only for what was submitted to the daemon. Without this, a DFT job that outlives a foreground command
    would never be collected.
    """
    if runner.is_daemon_runner:
        runner.controller.continue_process(node.pk, nowait=False, no_reply=True)
        return
    process = runner.persister.load_checkpoint(node.pk).unbundle(LoadSaveContext(runner=runner))
    process.play()  # AiiDA pauses a job whose computer was out of reach, and only a broker could undo that
    runner.loop.create_task(process.step_until_terminated())


def replace_extras(extras_by_pk: Mapping[int, dict[str, Any]]) -> None:
    """Set the extras of many nodes in one commit. The public way commits each, which takes minutes for thousands."""
    rows = [{"id": pk, "extras": extras} for pk, extras in extras_by_pk.items()]
    get_manager().get_profile_storage().bulk_update(orm.EntityTypes.NODE, rows)


def exported_graph(pks: set[int]) -> Mapping[str, Any]:
    """Return the `nodes` and `links` that an archive of these nodes needs. AiiDA's export refuses running processes."""
    from aiida.tools.graph.graph_traversers import get_nodes_export  # slow to load, and only an export needs it

    return get_nodes_export(pks, get_links=True)


def stored_files(keys: list[str]) -> Iterator[tuple[str, BinaryIO]]:
    """Yield the repository's files by their keys. An archive is written by key, and a node gives files only by name."""
    return get_manager().get_profile_storage().get_repository().iter_object_streams(keys)


@contextmanager
def database_errors_to(listener: Callable[[BaseException], None]) -> Iterator[None]:
    """Tell the `listener` of each error that the database's driver raises in this program.

    AiiDA handles an error in a job by writing it to the database. If that fails too, nobody hears of it, and whatever
    waits for the job waits for ever.
    """

    def pass_on(context: Any) -> None:
        listener(context.original_exception)

    event.listen(Engine, "handle_error", pass_on)
    try:
        yield
    finally:
        event.remove(Engine, "handle_error", pass_on)


def sqlite_pragma() -> Callable[[str], Any] | None:
    """Return a function that sets a pragma on this program's connection; None unless the profile is on SQLite.

    AiiDA has no option for SQLite's journal or its patience. Without them, one slow query can fail a campaign.
    """
    storage = get_manager().get_profile_storage()
    if storage.profile.storage_backend != "core.sqlite_dos":
        return None
    return lambda setting: storage.get_session().connection().exec_driver_sql(f"PRAGMA {setting}").scalar()


def reloaded_config() -> Any:
    """Return AiiDA's configuration as it is on disk now. AiiDA reads it once, and would undo another command's work."""
    reset_config()
    return get_manager().get_config()


def daemon_process_lives() -> bool:
    """Whether the profile's daemon runs. Its PID file outlives a crash, and asking a dead daemon takes a minute."""
    pid = get_manager().get_daemon_client().get_daemon_pid()
    try:
        return pid is not None and not {"start-circus", "circusd"}.isdisjoint(psutil.Process(pid).cmdline())
    except psutil.Error:
        return False


def broker_answers() -> bool:
    """Whether the profile's broker can be reached. `verdi daemon start` returns before that, and a submission fails."""
    return get_manager().get_broker().check_service_reachable()


def broker_address_file() -> Path | None:
    """Return the file in which a ZeroMQ broker notes its address; None for another broker.

    A killed broker leaves it behind, and a worker that starts before the new broker waits there for ever.
    """
    profile = get_manager().get_profile()
    if profile.process_control_backend != "core.zeromq":
        return None
    return Path(get_manager().get_config().filepaths(profile)["broker_service"]["dir"], "broker.sockets")
