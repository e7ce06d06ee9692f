"""Site functions turned onto the directions in which the species differ most.

In Ag-Au-Cu nearly every interaction is one between Cu and the other two. With that as a site function of its own,
the prior can be wide for it and narrow for the rest, and fewer structures fix the potential.
"""

import numpy as np
from scipy.linalg import block_diag

from aiida_csplattice.potentials.clusters.space import ClusterSpace
from aiida_csplattice.potentials.fit.evidence import Solution

Axes = dict[tuple[str, ...], np.ndarray]  # for each choice of species, the new site functions as columns


def principal_axes(space: ClusterSpace, solution: Solution) -> Axes:
    """Return the eigenvectors of the fitted interactions' second moments, for sites with three species or more."""
    moments: Axes = {}
    strengths = solution.mean / solution.widths
    for orbit, columns in space.blocks():
        if orbit.order > 1 and max(orbit.shape) > 2:
            tensor = np.tensordot(strengths[columns], orbit.products, axes=1)
            for place, basis in enumerate(orbit.clusters[0, :, 0]):
                species = space.lattice.allowed[basis]
                unfolded = np.moveaxis(tensor, place, 0).reshape(len(species) - 1, -1)
                moments[species] = moments.get(species, 0) + unfolded @ unfolded.T
    return {species: np.linalg.eigh(moment)[1] for species, moment in moments.items()}


def rotation(space: ClusterSpace, axes: Axes) -> np.ndarray:
    """Return the orthogonal matrix that takes parameters of the site functions `axes` to the space's own."""
    blocks = [np.ones((1, 1))]
    for orbit in space.orbits:
        choices = [space.lattice.allowed[basis] for basis in orbit.clusters[0, :, 0]]
        turned = orbit.expand([axes.get(species, np.eye(len(species) - 1)) for species in choices])
        blocks.append(orbit.products.reshape(orbit.size, -1) @ turned.reshape(orbit.size, -1).T)
    return block_diag(*blocks)
