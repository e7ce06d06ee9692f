"""List every stable compound in the profile, with the potential that proposed it.

verdi run query.py
"""

from aiida import orm
from aiida.plugins import DataFactory

stable = {"extras.above_hull_meV": {"<": 1e-6}, "extras.round": {">": 0}}
query = orm.QueryBuilder()
query.append(orm.StructureData, filters=stable, project=["extras.formula", "extras.formation_energy_meV"], tag="phase")
query.append(orm.CalcJobNode, with_outgoing="phase", tag="job")
query.append(orm.StructureData, with_outgoing="job", tag="start")
query.append(orm.CalcFunctionNode, with_outgoing="start", tag="selection")
query.append(DataFactory("csplattice.potential"), with_outgoing="selection", project=["id", "attributes.n_structures"])

for formula, energy, potential, trained_on in query.distinct().all():
    print(f"{formula}: {energy:.1f} meV/atom, proposed by potential {potential}, fitted to {trained_on} structures")
