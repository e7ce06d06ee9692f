"""This machine as an AiiDA computer, and this Python as a code on it."""

import hashlib
import sys
from itertools import chain, count
from pathlib import Path

from aiida import orm
from aiida.manage import get_manager

# Seconds between looks at running jobs. Shorter would end a quick job sooner, but each look costs a `ps`.
_POLL_SECONDS = 0.5


def local_computer() -> orm.Computer:
    """Return a computer that runs jobs here at once, making it if the profile has none.

    A `localhost` that has a queue, makes jobs wait or came with an archive is not ours to change, so it is passed over.
    """
    computers = {computer.label: computer for computer in orm.Computer.collection.all()}
    labels = chain(["localhost"], (f"localhost-csplattice-{number}" for number in count(1)))
    label = next(label for label in labels if label not in computers or _is_prompt(computers[label]))
    return computers.get(label) or _create_computer(label)


def local_python_code() -> orm.InstalledCode:
    """Return the running interpreter as a code on `local_computer()`."""
    computer = local_computer()
    label = f"csplattice-python-{hashlib.sha256(sys.executable.encode()).hexdigest()[:8]}"
    query = orm.QueryBuilder().append(orm.InstalledCode, filters={"label": label, "dbcomputer_id": computer.pk})
    code = query.first(flat=True)
    if code is None:
        code = orm.InstalledCode(computer=computer, filepath_executable=sys.executable, label=label, with_mpi=False)
        code.store()
    return code


def _is_prompt(computer: orm.Computer) -> bool:
    direct = (computer.transport_type, computer.scheduler_type) == ("core.local", "core.direct")
    return (
        direct
        and computer.is_configured
        and not computer.get_configuration().get("safe_interval")
        and computer.get_minimum_job_poll_interval() <= _POLL_SECONDS
    )


def _create_computer(label: str) -> orm.Computer:
    manager = get_manager()
    computer = orm.Computer(
        label=label,
        hostname="localhost",
        description="This machine, without a queue.",
        transport_type="core.local",
        scheduler_type="core.direct",
        workdir=str(Path(manager.get_config().dirpath) / "scratch" / manager.get_profile().name),
    ).store()
    computer.set_minimum_job_poll_interval(_POLL_SECONDS)
    computer.set_default_mpiprocs_per_machine(1)
    # A login shell would replace the caller's PATH, and costs a start-up for every command.
    computer.configure(safe_interval=0, use_login_shell=False)
    return computer
