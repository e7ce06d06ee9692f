"""The last part of a campaign that has the key `vibrations`: phonons in jobs, and the expansion of their entropy."""

from collections import Counter
from functools import cached_property, partial
from typing import Any

from aiida import orm
from aiida.engine import if_, while_
from aiida.engine.processes.workchains.workchain import WorkChainSpec

from aiida_csplattice.calculations.local_code import local_python_code
from aiida_csplattice.calculations.vibrations import ChooseVibrating, FitVibrations, RecordVibrations, cell_key
from aiida_csplattice.data.structures import link_label
from aiida_csplattice.dataset.history import checked_records
from aiida_csplattice.relax.vibrations.plan import calculator_name, method_digest, most_force_calls
from aiida_csplattice.workflows.context import VibratingContext
from aiida_csplattice.workflows.pool import PoolWorkChain
from aiida_csplattice.workflows.processes import forbid_reuse, is_foreign, revive
from aiida_csplattice.workflows.relaxers.base import Relaxer
from aiida_csplattice.workflows.relaxers.registry import load_relaxer
from aiida_csplattice.workflows.repeatable import SUBMITTED

#: The key of the settings, the namespace of the inputs and the role of the jobs; and the label of those jobs.
VIBRATIONS, VIBRATE = "vibrations", "vibrate"
_MOST_ATTEMPTS = 3  # at one cell whose job ends before reaching it


class VibratingWorkChain(PoolWorkChain):
    """Gives the last potential its vibrations. What earlier WorkChains of the campaign computed is not repeated."""

    ctx: VibratingContext

    @classmethod
    def define(cls, spec: WorkChainSpec) -> None:
        super().define(spec)
        spec.input_namespace(
            VIBRATIONS, valid_type=orm.Data, required=False, help="The same for the calculator `settings.vibrations`."
        )

    @classmethod
    def vibrate(cls) -> Any:
        """The part of an outline that computes and fits the vibrations."""
        return if_(cls.should_vibrate)(
            cls.choose_vibrating,
            while_(cls.has_cells_left)(cls.submit_vibrations, cls.record_vibrations),
            cls.fit_vibrations,
        )

    @cached_property
    def vibrator(self) -> Relaxer:
        """The relaxer whose jobs go on to the phonons."""
        nodes = dict(self.inputs[VIBRATIONS])
        assert self.settings.vibrations is not None
        return load_relaxer(
            self.settings.vibrations, nodes if "code" in nodes else nodes | {"code": local_python_code()}
        )

    def should_vibrate(self) -> bool:
        """Whether vibrations are asked for, and there is a potential to carry them."""
        return self.settings.vibrations is not None and hasattr(self.ctx, "potential")

    def choose_vibrating(self) -> None:
        """Choose the orderings and the phases off the lattice, and take over what earlier WorkChains began."""
        settings = orm.Dict({"vibration_cells": self.settings.vibration_cells})
        chosen = self.call_once(
            ChooseVibrating, potential=self.ctx.potential, dataset=self.ctx.dataset, settings=settings
        )
        records = checked_records(self.ctx.dataset.get_records())
        self.ctx.vibrating = {cell_key(node): node.uuid for _, node in sorted(chosen["cells"].items())}
        self.ctx.vibrating |= {record.uuid: record.uuid for record in records if record.competes and not record.key}
        self.ctx.vibration_records, self.ctx.vibration_attempts, self.ctx.vibrated = [], {}, []
        self.ctx.jobs[VIBRATIONS] = {}

        earlier, recorded = self.earlier_runs, set()
        for record in earlier.created(VIBRATIONS).all(flat=True):
            recorded.add(record["job"])
            self._take(record, retry_failed=True)
        query = earlier.called(orm.CalcJobNode, {}, project="*", edge_filters={"label": {"like": f"{VIBRATE}%"}})
        for job in query.all(flat=True):
            if job.uuid not in recorded and can_be_collected(job):
                self.ctx.jobs[VIBRATIONS][job.uuid] = []
                revive(job, self.runner)

        sizes = [len(orm.load_node(self.ctx.vibrating[key]).sites) for key in self._cells_left()]
        if sizes:
            self.report(
                f"Vibrations by {calculator_name(self.vibrator.plan)}: {len(sizes)} of {len(self.ctx.vibrating)} cells "
                f"are left, which take at most about {sum(map(most_force_calls, sizes)):,} force calls."
            )

    def has_cells_left(self) -> bool:
        """Whether a job is still to be collected, or a cell to be computed."""
        return bool(self.ctx.jobs[VIBRATIONS] or self._cells_left())

    def submit_vibrations(self) -> None:
        """Deal the cells over some jobs, unless those of an earlier WorkChain are to be collected first. Then wait."""
        left, count = [] if self.ctx.jobs[VIBRATIONS] else self._cells_left(), self.vibrator.default_max_jobs
        left = left[: count * self.vibrator.batch_size]
        for keys in filter(None, (left[place::count] for place in range(count))):
            cells = {link_label(place): orm.load_node(self.ctx.vibrating[key]) for place, key in enumerate(keys)}
            note = {"method": method_digest(self.vibrator.plan)}
            job = self.submit_once(VIBRATE, partial(self.vibrator.job, cells), note)
            self.ctx.jobs[VIBRATIONS][job.uuid] = keys
            self.keep(job)
        self.wait(f"Waiting for {len(self.ctx.jobs[VIBRATIONS])} jobs of vibrations")

    def can_continue(self) -> bool:
        if jobs := self.ctx.jobs.get(VIBRATIONS):
            return all(orm.load_node(job).is_terminated for job in jobs)
        return super().can_continue()

    def record_vibrations(self) -> None:
        """Record what each job finished, even if it was killed."""
        jobs, self.ctx.jobs[VIBRATIONS] = self.ctx.jobs[VIBRATIONS], {}
        for uuid, keys in sorted(jobs.items()):
            record = self._record_of(orm.load_node(uuid))
            self._take(record, retry_failed=False)
            # A job takes its cells in turn. So the first without a result is the one that it may have died of.
            # If it left no result at all, any of them may be.
            unfinished = [key for key in keys if key not in record["cells"]]
            suspect = unfinished[:1] if record["cells"] else unfinished
            self.ctx.vibration_attempts = dict(Counter(self.ctx.vibration_attempts) + Counter(suspect))

    def fit_vibrations(self) -> None:
        """Replace the potential by one that has the vibrations."""
        compounds = [key for key, uuid in self.ctx.vibrating.items() if key == uuid]
        task = {
            "calculator": calculator_name(self.vibrator.plan),
            "orderings": [key for key in self.ctx.vibrating if key not in compounds],
            "compounds": compounds,
        }
        records = {link_label(place): orm.load_node(uuid) for place, uuid in enumerate(self.ctx.vibration_records)}
        inputs = {"potential": self.ctx.potential, "task": orm.Dict(task), "records": records}
        self.ctx.potential = self.call_once(FitVibrations, **inputs)["potential"]
        self.keep(self.ctx.potential)
        if vibrations := self.ctx.potential.get_potential().vibrations:
            self.report(f"Fitted {vibrations.entropy.summary} {vibrations.summary}")

    def _record_of(self, job: orm.CalcJobNode) -> orm.Dict:
        cells = dict(job.inputs.structures)
        outcomes = self.vibrator.harvest(job, cells)
        if any(outcome.structure is None for outcome in outcomes.values()):
            forbid_reuse(job)
        nodes = {
            "cells": {label: cells[label] for label in outcomes},
            "results": {label: outcome.result for label, outcome in outcomes.items()},
            "structures": {label: outcome.structure for label, outcome in outcomes.items() if outcome.structure},
        }
        task = orm.Dict({"job": job.uuid, "method": job.base.extras.get(SUBMITTED)["method"]})
        groups = {name: group for name, group in nodes.items() if group}
        return self.call_once(RecordVibrations, lattice=self.ctx.lattice, task=task, **groups)[VIBRATIONS]

    def _take(self, record: orm.Dict, *, retry_failed: bool) -> None:
        """Count a record's cells as done, if it is by this method."""
        if record["method"] == method_digest(self.vibrator.plan):
            self.ctx.vibration_records.append(record.uuid)
            self.ctx.vibrated += [key for key in record["cells"] if not (retry_failed and key in record["failed"])]

    def _cells_left(self) -> list[str]:
        given_up = {key for key, attempts in self.ctx.vibration_attempts.items() if attempts >= _MOST_ATTEMPTS}
        done = given_up.union(self.ctx.vibrated)
        return [key for key in self.ctx.vibrating if key not in done]


def can_be_collected(job: orm.ProcessNode) -> bool:
    """Whether a job was submitted whole. An unfinished one's remote folder is read, so it must not be an archive's."""
    return SUBMITTED in job.base.extras.all and (job.is_finished or not is_foreign(job.caller))
