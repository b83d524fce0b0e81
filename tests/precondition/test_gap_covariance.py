"""The banded covariance in a gap, against the exact one from dense algebra."""

import numpy as np
import pytest
from scipy import fft

from mpmap.parallel.threads import Threads
from mpmap.precondition.banded import FIT_CYCLES
from mpmap.precondition.gaps import _banded

COUNT, GAP = 120, 23


@pytest.mark.parametrize("seed", range(20))
def test_the_covariance_is_never_far_too_large_under_a_spectrum_with_a_cliff(seed):
    """An atmosphere's spectrum falls so steeply beyond the scan's peak that no fit follows it."""
    random = np.random.default_rng(seed)
    height, edge = 10 ** random.uniform(3, 7), random.uniform(0.03, 0.1)

    def excess(cycles):
        return height / (1 + (cycles / edge) ** 12) + 100 / (1 + (cycles / 0.2) ** 8)

    present = np.r_[np.ones(COUNT - GAP), np.zeros(GAP)]
    banded = _banded(present[None], excess(FIT_CYCLES)[None], np.ones(1), Threads())
    covariance = np.eye(COUNT)[-GAP:].copy()
    for row in covariance:
        banded.apply(row, row)
    cosines = fft.dct(np.eye(COUNT), norm="ortho", axis=0)[:, -GAP:]
    weight = cosines.T / (1 + excess(np.arange(COUNT) / (2 * COUNT))) @ cosines
    assert 0.1 < np.linalg.eigvals(covariance[:, -GAP:] @ weight).real.max() < 2.5
