"""How the noise grows with the height above the hull."""

import numpy as np
import pytest

from aiida_csplattice.hull.lower import Hull
from aiida_csplattice.lattice.named import named_lattice
from aiida_csplattice.lattice.ordering import Ordering
from aiida_csplattice.potentials.uncertainty import Noise


@pytest.mark.parametrize(("slope", "far"), [(0.02, 0.1), (0.1, 0.16), (0.4, 0.16)])
def test_noise_grows_five_times_as_fast_above_familiar_heights_but_never_steeply(slope, far):
    noise = Noise(np.array([0, slope**2, 0, 0]), Hull(np.eye(2), [0, 0]), familiar=0.01)
    orderings = [Ordering((2, 0, 1, 0, 0, 1), bytes([0, 1]))] * 2
    stds = noise.stds(named_lattice("bcc", ["Mo", "Ta"], 3.2), orderings, np.array([0.01, 0.11]))
    assert stds == pytest.approx([0.01 * slope, 0.01 * slope + 0.1 * far], rel=1e-3)
