"""A WorkChain whose steps are safe to repeat."""

import signal
from collections.abc import Callable, Mapping
from typing import Any

from aiida import orm
from aiida.common import LinkType
from aiida.engine import Process

from aiida_csplattice.workflows.aiida_internals import PollingWorkChain
from aiida_csplattice.workflows.context import RepeatableContext
from aiida_csplattice.workflows.processes import claim, close

SUBMITTED = "csplattice_submitted"


class RepeatableWorkChain(PollingWorkChain):
    """After a worker is killed, the interrupted step runs again from the context that it began with.

    So each call gets a label from a counter in the context, and a call that the graph has already is not made again.
    """

    ctx: RepeatableContext

    def on_create(self) -> None:
        self.ctx.calls = 0
        super().on_create()

    def call_once(self, function: Any, **inputs: Any) -> dict[str, Any]:
        """Run a calculation function, and return its outputs."""
        label = self._next_label(function.__name__)
        node = self._earlier_call(label, lambda earlier: earlier.is_finished_ok)
        if node is not None:
            return node.base.links.get_outgoing(link_type=LinkType.CREATE).nested()
        if not self.runner.is_daemon_runner:
            # AiiDA is about to have Ctrl-C kill the function alone, which this WorkChain would see as an error.
            self.loop.call_soon(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT))
        # Caching would clone outputs that name other nodes by UUID, and it does not see changes to helpers.
        return function(**inputs, metadata={"call_link_label": label, "disable_cache": True})

    def submit_once(
        self, name: str, build: Callable[[], tuple[type[Process], dict[str, Any]]], note: Mapping[str, Any]
    ) -> orm.ProcessNode:
        """Submit the process that `build` describes, with `note` as its extra `SUBMITTED`."""
        label = self._next_label(name)
        node = self._earlier_call(label, lambda earlier: SUBMITTED in earlier.base.extras.all)
        if node is None:
            process, inputs = build()
            metadata = {**inputs.get("metadata", {}), "call_link_label": label}
            node = self.submit(process, **{**inputs, "metadata": metadata})
            claim(node, self.runner)
            node.base.extras.set(SUBMITTED, dict(note))
        return node

    def _next_label(self, name: str) -> str:
        self.ctx.calls += 1
        return f"{name}_{self.ctx.calls:05d}"

    def _earlier_call(self, label: str, is_sound: Callable[[orm.ProcessNode], bool]) -> orm.ProcessNode | None:
        query = orm.QueryBuilder().append(orm.WorkChainNode, filters={"id": self.node.pk}, tag="caller")
        query.append(orm.ProcessNode, with_incoming="caller", edge_filters={"label": label})
        for node in query.all(flat=True):
            if is_sound(node):
                if node.is_terminated:
                    close(node, "")
                return node
            close(node, "Its runner died, and the step was repeated.")
        return None
