"""A phase diagram is against temperature for two species, and a set of isothermal sections for three."""

from aiida_csplattice.errors import InputError
from aiida_csplattice.potentials.base import Potential
from aiida_csplattice.thermo.questions.binary import BinaryQuestion
from aiida_csplattice.thermo.questions.sections import SectionsQuestion
from aiida_csplattice.thermo.questions.study import Progress, Study, dimension_of, sites_of
from aiida_csplattice.thermo.settings import DiagramSettings


def diagram_question(
    potential: Potential, settings: DiagramSettings, progress: Progress | None = None
) -> BinaryQuestion | SectionsQuestion:
    """Check the settings, and return the question that fits the number of independent compositions."""
    sites = sites_of(potential.lattice, settings.elements)
    dimension = dimension_of(sites)
    if dimension == 0:
        raise InputError("The lattice's constraints allow only one composition. Use `cool` for that.")
    if dimension > 2:
        raise InputError(
            f"A diagram takes two species that mix, or three, and here {', '.join(sites.species)} do. Choose some, as "
            f"in --elements {','.join(sites.species[:3])}. `cool` and `decompose` take any number."
        )
    study = Study.of_range(potential, sites, settings, progress)
    return BinaryQuestion(study, settings) if dimension == 1 else SectionsQuestion(study, settings)
