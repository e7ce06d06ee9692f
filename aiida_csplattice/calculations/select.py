"""The calculation function that chooses what to relax."""

from dataclasses import replace
from typing import Any

from aiida import orm
from aiida.engine import calcfunction

from aiida_csplattice.calculations.starts import start_nodes
from aiida_csplattice.data.candidates import CandidatesData
from aiida_csplattice.data.dataset import DatasetData
from aiida_csplattice.data.potential import PotentialData
from aiida_csplattice.data.structures import atoms_of
from aiida_csplattice.loop.round import select_round
from aiida_csplattice.settings.round import RoundSettings


@calcfunction
def SelectCandidates(
    potential: PotentialData,
    candidates: CandidatesData,
    dataset: DatasetData,
    settings: orm.Dict,
    perturbation: orm.Dict | None = None,
    **structures: Any,
) -> dict[str, Any]:
    """Return the `starts` of the next relaxations, and the `selection` with its reasons and convergence estimate.

    `suspects` holds the structures whose energies the potential doubts. Their repeats begin from those atoms.
    """
    crystals = {node.uuid: atoms_of(node) for node in structures.get("suspects", {}).values()}
    records = [
        replace(record, atoms=crystals[record.structure]) if record.structure in crystals else record
        for record in dataset.get_records()
    ]
    plan = RoundSettings.parse(settings.get_dict())
    chosen, starts = select_round(potential.get_potential(), candidates.get_candidates(), records, plan)
    return {
        "selection": orm.Dict({**chosen.to_dict(), "round": plan.round}),
        "starts": start_nodes(starts, None if perturbation is None else perturbation.get_dict()),
    }
