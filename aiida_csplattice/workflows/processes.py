"""Who is running a process, and what to do with one whose runner has died."""

import hashlib
import os
import socket
from contextlib import suppress
from typing import Any

import psutil
from aiida import orm
from aiida.engine import Runner
from aiida.manage import get_manager

from aiida_csplattice.workflows.aiida_internals import continue_from_checkpoint, mark_killed_and_seal

RUNNER = "csplattice_runner"
_DAEMON = {"daemon": True}
_SAME_START = 2.0  # seconds; the kernel's record of when a process began shifts a little with the clock


def claim(node: orm.ProcessNode, runner: Runner) -> None:
    """Note on the node that this runner has it."""
    here = {"host": socket.gethostname(), "pid": os.getpid(), "began": psutil.Process().create_time()}
    node.base.extras.set(RUNNER, _DAEMON if runner.is_daemon_runner else here)


def is_with_daemon(node: orm.ProcessNode) -> bool:
    """Whether the node was handed to the daemon, which carries it on whenever it is up."""
    return node.base.extras.get(RUNNER, _DAEMON) == _DAEMON


def is_orphan(node: orm.ProcessNode) -> bool:
    """Whether the node looks active though the foreground command that ran it has died.

    A command on another machine cannot be seen from here, and counts as alive.
    """
    if node.is_terminated or is_with_daemon(node):
        return False
    owner: dict[str, Any] = node.base.extras.get(RUNNER)
    if owner["host"] != socket.gethostname():
        return False
    with suppress(psutil.Error):
        process = psutil.Process(owner["pid"])
        return process.status() == psutil.STATUS_ZOMBIE or abs(process.create_time() - owner["began"]) > _SAME_START
    return True


def close(node: orm.ProcessNode, reason: str) -> None:
    """Mark a process that nothing is running as killed, and seal it so that it can be exported."""
    if not node.is_sealed:
        mark_killed_and_seal(node, reason)


def revive(job: orm.ProcessNode, runner: Runner) -> None:
    """Carry a job that a foreground command left behind on from its checkpoints, with all that it had called."""
    if job.is_terminated or is_with_daemon(job):
        return
    claim(job, runner)
    for node in [*job.called_descendants, job]:
        if node.is_terminated or node.checkpoint is None or isinstance(node, orm.CalcFunctionNode):
            close(node, "Its runner died.")
        else:
            continue_from_checkpoint(node, runner)


def forbid_reuse(job: orm.ProcessNode) -> None:
    """Keep a job's calculations out of AiiDA's cache, which would answer a retry with the same failure."""
    for node in [job, *job.called_descendants]:
        if isinstance(node, orm.CalcJobNode):
            node.base.caching.is_valid_cache = False


def home_mark(node: orm.Node) -> str:
    """Return a mark that only this profile gives to this node, and that tells nothing about the profile."""
    return hashlib.sha256(f"{get_manager().get_profile().uuid}:{node.uuid}".encode()).hexdigest()


def is_foreign(run: orm.WorkChainNode) -> bool:
    """Whether a campaign's WorkChain was started in another profile."""
    return run.base.attributes.get("home", None) != home_mark(run)
