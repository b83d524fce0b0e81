"""The sky's components, through each detector's mixing matrix."""

from dataclasses import replace

import numpy as np
import pytest
from dense import NSIDE, RCOND, Dense, error, tiny

from mpmap.binning.data import MapSpec
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.context import Context
from mpmap.parallel.progress import Progress
from mpmap.parallel.threads import Threads
from mpmap.pipeline.data import Observations
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.problem import ESTIMATORS, problem_of
from mpmap.pipeline.specs import dataset_spec

PROBLEM = tiny()


@pytest.mark.parametrize("method", ["destripe", "ml"])
@pytest.mark.parametrize("stokes", ["I", "QU", "IQU"])
def test_each_detector_sees_the_sky_through_its_own_matrix(stokes, method):
    """The oracle has the matrices in its weights. No map holds a component that is not mapped."""
    matrices = np.eye(3) + 0.2 * np.random.default_rng(0).normal(size=(4, 3, 3))
    mixed = [replace(s, weights=s.weights @ matrices[: len(s.signal)]) for s in PROBLEM.scans]
    dense, columns = Dense(replace(PROBLEM, scans=mixed), stokes), list(map("IQU".index, stokes))
    options = MapOptions(NSIDE, method=method, baseline=1.0, clean=False, tol=1e-12)
    context = Context(comm := Communicator(), Progress(comm), Threads())
    dataset = Observations(comm, PROBLEM.observations()).dataset(dataset_spec(options), comm)
    sky = MapSpec(dataset.grid, stokes, RCOND, mixing=lambda s: matrices[s.row][:, columns])
    estimator = ESTIMATORS[method](problem_of(dataset.streams, sky, options, context))
    maps = estimator.solve("map").maps[estimator.binned_data.pixel_sums.solved]
    assert maps.shape == (len(dense.pixels), len(stokes))
    expected = dense.likelihood()
    if method == "destripe":
        expected = dense.destripe(dense.offsets(10), dense.prior(10))
    assert error(dense.shaped(maps.ravel()), expected) < 1e-7
