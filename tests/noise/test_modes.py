import numpy as np
import pytest

from mpmap.noise.fit.bands import make_bands
from mpmap.noise.fit.modes import FactorModel, _largest
from mpmap.parallel.team import Team

BANDS = make_bands(20000, 20.0)
FREQUENCY = np.repeat(BANDS.frequency, BANDS.thinned_counts)


def own_noise_ratio(detectors, modes, random):
    own = random.uniform(0.5, 2, (detectors, 1)) * (1 + 0.02 / FREQUENCY)
    couplings = random.normal(size=(detectors, modes))
    power = (np.array([1.0, 0.3, 0.2])[:modes, None] / FREQUENCY) ** 1.8
    x = np.sqrt(own) * random.normal(size=own.shape)
    x += couplings @ (np.sqrt(power) * random.normal(size=power.shape))
    found = FactorModel(x, BANDS, None, Team(detectors))
    assert len(found.power) == modes
    middle = (BANDS.frequency > 0.04) & (BANDS.frequency < 0.3)
    shared = (found.couplings * found.power[:, middle].mean(axis=1)) @ found.couplings.T
    expected = (couplings * BANDS.thinned_mean(power)[:, middle].mean(axis=1)) @ couplings.T
    assert np.linalg.norm(shared - expected) <= 0.3 * np.linalg.norm(expected)
    return np.mean(found.own[:, middle] / BANDS.thinned_mean(own)[:, middle])


@pytest.mark.parametrize("detectors", [8, 150])
@pytest.mark.parametrize("modes", [0, 1, 3])
def test_the_modes_are_counted_and_their_covariance_is_found(detectors, modes):
    """One realisation of 8 detectors scatters by 5%, so the bias is taken over four."""
    random = np.random.default_rng(detectors + modes)
    ratios = [own_noise_ratio(detectors, modes, random) for _ in range(4)]
    assert np.mean(ratios) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("shape", [(1, 30), (3, 2), (8, 400), (200, 20), (300, 500)])
def test_the_strongest_correlation_is_that_of_dense_algebra(shape):
    random = np.random.default_rng(shape)
    matrices = [random.normal(size=(shape[0], shape[1] + more)) for more in (0, 7)]
    for matrix in matrices:  # a mode that is only a few Tracy-Widom units above the rest
        size = 1.4 * (matrix.size) ** -0.25
        matrix += size * np.outer(*(random.normal(size=n) for n in matrix.shape))
    values, vectors = _largest(matrices, Team(shape[0]))
    for matrix, value, vector in zip(matrices, values, vectors):
        u, s, _ = np.linalg.svd(matrix, full_matrices=False)
        assert value == pytest.approx(s[0] ** 2, rel=1e-6)
        assert abs(vector @ u[:, 0]) == pytest.approx(1, abs=1e-5)
