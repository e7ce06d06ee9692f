"""What a DFT workflow cost, and why it failed, read from the calculations that it called."""

import re

import psutil
from aiida import orm

from aiida_csplattice.workflows.relaxers.scheduling import count_cores

_LONGEST_QUOTE = 140
# What SLURM, PBS and LSF write. aiida-vasp's parser replaces the scheduler's own verdict with a vaguer one.
_TIME_LIMIT = re.compile(r"DUE TO TIME LIMIT|walltime .*exceeded|TERM_RUNLIMIT")
_FROM_OUTSIDE = re.compile(r"CANCELLED AT \S+ \*|DUE TO (NODE FAILURE|PREEMPTION)|TERM_(OWNER|ADMIN|PREEMPT)")


def core_hours(workflow: orm.ProcessNode) -> float:
    """Return cores times elapsed time, summed over all calculations, failed ones included."""
    return sum(_seconds(job) * count_cores(job.get_option("resources"), job.computer) for job in _jobs(workflow)) / 3600


def failure_reason(workflow: orm.ProcessNode) -> str:
    """Return the most telling cause of a workflow's failure: that of its last calculation, if that failed."""
    jobs = _jobs(workflow)
    if jobs and not jobs[-1].is_finished_ok:
        tries = f" (after {len(jobs)} runs)" if len(jobs) > 1 else ""
        words = _last_words(jobs[-1])
        cause = "timed out" if _TIME_LIMIT.search(words) else _cause(jobs[-1]).rstrip(".")
        return f"{cause}{tries}{words}"
    excepted = [node for node in workflow.called_descendants if node.is_excepted]
    return _cause(excepted[-1] if excepted else workflow)


def was_interrupted(workflow: orm.ProcessNode) -> bool:
    """Whether a failed job's last calculation was ended from outside, so that it may well succeed another time.

    A reboot leaves no word of itself. It is assumed if the code broke off in a job that outlived its campaign's
    WorkChain, or in one that ran directly on this machine before the last boot.
    """
    jobs = _jobs(workflow)
    if not jobs or jobs[-1].is_finished_ok or jobs[-1].is_excepted:
        return False
    job, words = jobs[-1], _last_words(jobs[-1])
    if job.is_killed or _FROM_OUTSIDE.search(words):
        return True
    is_here = (job.computer.transport_type, job.computer.scheduler_type) == ("core.local", "core.direct")
    rebooted = is_here and job.ctime.timestamp() < psutil.boot_time()
    adopted = workflow.caller is not None and workflow.caller.is_killed
    return (rebooted or adopted) and not _own_seconds(job) and not _TIME_LIMIT.search(words)


def _jobs(workflow: orm.ProcessNode) -> list[orm.CalcJobNode]:
    jobs = [node for node in workflow.called_descendants if isinstance(node, orm.CalcJobNode)]
    return sorted(jobs, key=lambda job: job.pk)


def _seconds(job: orm.CalcJobNode) -> float:
    """Prefer the code's own clock: the scheduler's was last read while the job still ran."""
    if job.base.caching.is_created_from_cache:
        return 0.0
    return _own_seconds(job) or (job.get_last_job_info() or {}).get("wallclock_time_seconds") or 0.0


def _own_seconds(job: orm.CalcJobNode) -> float | None:
    if "misc" in job.outputs:
        return job.outputs.misc.get("run_stats", {}).get("elapsed_time")
    return job.outputs.output_parameters.get("wall_time_seconds") if "output_parameters" in job.outputs else None


def _cause(node: orm.ProcessNode) -> str:
    if node.is_killed:
        return "the calculation was killed"
    if "marked by the parser as critical is missing" in (node.exit_message or ""):
        return "VASP crashed or did not start: it left no vasprun.xml or OUTCAR"
    if not node.is_excepted:
        return node.exit_message or f"exit status {node.exit_status}"
    error = (node.exception or "no message").strip().splitlines()[-1]
    if "nan and inf" in error:
        return "absurd result: the output holds NaN or infinity"
    return f"the output could not be read: {error}" if isinstance(node, orm.CalcJobNode) else error


def _last_words(job: orm.CalcJobNode) -> str:
    """Return the ends of the code's output, if it broke off, and of the scheduler's, where a time limit shows."""
    if "retrieved" not in job.outputs:
        return ""
    retrieved = job.outputs.retrieved
    output = [] if _own_seconds(job) else ["vasp_output", job.get_option("output_filename")]
    words = []
    for name in filter(retrieved.list_object_names().__contains__, [*output, job.get_option("scheduler_stderr")]):
        lines = retrieved.get_object_content(name, mode="rb").decode(errors="replace").splitlines()
        words += [line.strip()[:_LONGEST_QUOTE] for line in lines if any(map(str.isalpha, line))][-1:]
    return f". Last output: {' | '.join(words)}" if words else ""
