"""The dense reference, and the benchmark under a turbulent atmosphere."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft, linalg

from benchmarks import reference, turbulence
from benchmarks.workloads import STANDARD


def test_the_reference_is_generalised_least_squares():
    random = np.random.default_rng(0)
    theta, phi = np.radians(random.uniform(-0.2, 0.2, (2, 2, 3, 200)))
    theta += 1.7
    data = random.normal(size=(2, 3, 200)) + random.normal(size=(2, 1, 200)).cumsum(axis=2)
    lattice, noises = reference.Lattice(theta, phi), [reference.measure_noise(d, 4.0) for d in data]
    pointings = [lattice.interpolation(*scan) for scan in zip(theta, phi)]
    found = reference.solve(pointings, noises, data.reshape(2, -1, 1))[:, 0]

    cosine = fft.dct(np.eye(200), norm="ortho", axis=0)
    whitening = linalg.block_diag(
        *(np.kron(one.modes, cosine) / np.sqrt(one.variances).reshape(-1, 1) for one in noises)
    )
    pointing = np.vstack([one.toarray() for one in pointings])
    expected = linalg.lstsq(whitening @ pointing, whitening @ data.ravel())[0]
    assert_allclose(pointing @ found, pointing @ expected, atol=1e-6)
    # The lattice returns a plane exactly, and the drift that all detectors share is one mode.
    plane = (theta + 2 * phi).ravel()
    assert_allclose(pointing @ linalg.lstsq(pointing, plane)[0], plane, atol=1e-10)
    assert_allclose(abs(noises[0].modes[-1]), 3**-0.5, atol=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mpmap.MapWarning")
def test_the_simulators_layers_are_as_hard_as_toasts_atmosphere(shared, monkeypatch):
    monkeypatch.setenv("MPMAP_SHARED", str(shared))
    path, noise = shared / "atmosphere" / "toast_19.h5", []
    for layers in (False, True):
        scene = turbulence.load_scene(path, layers=layers)
        made = turbulence.by_mpmap(scene, **STANDARD)
        noise.append(scene.score(made.pixels, made.values, made.of_sky())[1])
    assert (noise[1] > 0.7 * noise[0]).all() and (noise[1] < 3 * noise[0]).all()
