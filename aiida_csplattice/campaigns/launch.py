"""Running a campaign's WorkChain here, or handing it to the daemon."""

import asyncio
import logging
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from aiida import engine, orm
from aiida.manage import get_manager

from aiida_csplattice.campaigns.profile import full_database_reported, share_database, start_daemon
from aiida_csplattice.workflows.campaign import Campaign
from aiida_csplattice.workflows.pool import PoolWorkChain
from aiida_csplattice.workflows.processes import claim, close

_POLL_SECONDS = 0.2  # how soon a process sees that its child has ended; a look costs one small query
_PROGRESS_SECONDS = 1.0  # between two updates of the progress bar


@dataclass(frozen=True)
class Launch:
    """A WorkChain class and its inputs."""

    process: type[PoolWorkChain]
    inputs: dict[str, Any]

    def submit(self, say: Callable[[str], None]) -> Campaign:
        """Start the daemon if need be, and hand the WorkChain to it."""
        share_database()
        start_daemon(say)
        return Campaign.of(engine.submit(self.process, **self.inputs))

    def run(
        self,
        started: Callable[[orm.WorkChainNode], None] = lambda _: None,
        progress: Callable[[float, float], None] = lambda *_: None,
    ) -> Campaign:
        """Run the WorkChain to its end in this process, which needs no broker.

        Ctrl-C and SIGTERM end it as killed. Jobs that have begun go on, so that a resume can collect them.
        `progress` hears how many relaxations have ended here, and how many the budget or else the round allows.
        """
        share_database()
        runner = get_manager().create_runner(communicator=None, poll_interval=_POLL_SECONDS)
        # Only the daemon carries a WorkChain on from its checkpoint. A resume begins a new one from the graph.
        process = self.process(inputs=self.inputs, runner=runner, enable_persistence=False)
        claim(process.node, runner)
        pk = process.node.pk
        started(process.node)
        watch = runner.loop.create_task(_watch(process, progress))
        try:
            with _stopped_by_full_database(runner.loop), _interruptible(runner.loop):
                runner.run_until_complete(runner.loop.create_task(process.step_until_terminated()))
        except KeyboardInterrupt:
            runner.loop.set_exception_handler(lambda *_: None)  # the tasks that are cut short here have nothing to say
            get_manager().reset_profile_storage()  # a second signal may have come in the middle of a transaction
            close_run(orm.load_node(pk), "Interrupted by the user.")
        finally:
            watch.cancel()
        return Campaign.of(orm.load_node(pk))


async def _watch(process: PoolWorkChain, progress: Callable[[float, float], None]) -> None:
    before, budget = process.inputs.dataset.relaxations, process.settings.budget
    while True:
        await asyncio.sleep(_PROGRESS_SECONDS)
        if hasattr(process.ctx, "queue"):  # its first step has run
            done = process.ctx.dataset.relaxations - before
            progress(done, done + len(process.under_way()) if budget is None else budget - before)


@contextmanager
def _stopped_by_full_database(loop: asyncio.AbstractEventLoop) -> Iterator[None]:
    """Stop at the first write that fails. The graph is then as after a kill, so a resume carries on from it."""

    def stop() -> None:
        logging.disable()  # AiiDA would log the error to the same database, and print a traceback for each attempt
        loop.set_exception_handler(lambda *_: None)
        loop.call_soon_threadsafe(loop.stop)

    try:
        with full_database_reported(stop):
            yield
    finally:
        logging.disable(logging.NOTSET)


@contextmanager
def _interruptible(loop: asyncio.AbstractEventLoop) -> Iterator[None]:
    """Raise `KeyboardInterrupt` for SIGINT and SIGTERM: between two tasks for the first, at once for a second."""
    received = []

    def interrupt(number: int, _: Any) -> None:
        received.append(number)
        if len(received) > 1:
            raise KeyboardInterrupt
        loop.call_soon_threadsafe(signal.default_int_handler, number, None)

    before = {number: signal.signal(number, interrupt) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def close_run(run: orm.WorkChainNode, reason: str) -> None:
    """Seal a WorkChain that nothing runs any more, with its unfinished steps. Its jobs stay open for a resume."""
    query = orm.QueryBuilder().append(orm.WorkChainNode, filters={"id": run.pk}, tag="run")
    query.append(orm.CalcFunctionNode, with_incoming="run", filters={"attributes": {"!has_key": "sealed"}})
    for node in [*query.all(flat=True), run]:
        close(node, reason)
