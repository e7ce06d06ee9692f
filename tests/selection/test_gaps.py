import numpy as np
import pytest

from aiida_csplattice.selection.gaps import closed_gap, raise_to


@pytest.mark.parametrize("seed", range(5))
def test_kernels_equal_their_slow_twins(seed):
    rng = np.random.default_rng(seed)
    goal, reached = rng.normal(1, 1, (7, 33)).astype(np.float32), rng.random((7, 33), dtype=np.float32)
    depths, offsets = rng.normal(1, 1, 7).astype(np.float32), rng.random(33, dtype=np.float32)
    raised = np.maximum(reached, depths[:, None] - offsets)
    before, after = (np.square(np.maximum(goal - level, 0)).sum() for level in (reached, raised))
    assert closed_gap(goal, reached, depths, offsets) == pytest.approx(before - after, rel=1e-4)
    raise_to(reached, depths, offsets)
    np.testing.assert_allclose(reached, raised)
