"""The ranks that share a chunk fit its noise together, and find what one rank finds."""

import numpy as np
import pytest
from launching import on_ranks

from mpmap.noise.fit import estimate
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.launch import wrap
from mpmap.parallel.team import Team

SAMPLES, RATE = 1024, 10.0
FREQUENCY = np.geomspace(0.02, 4, 6)
# For each chunk: its modes, and its detectors on each of three ranks.
CHUNKS = {0: (2, [5, 1, 0]), 1: (9, [0, 17, 3]), 2: (12, [90, 7, 120]), 5: (0, [1, 0, 2])}


def measurements(chunk):
    modes, counts = CHUNKS[chunk]
    random, bands = np.random.default_rng(chunk), estimate.bands_of(SAMPLES, RATE)
    red = np.arange(1.0, SAMPLES + 1) ** -random.uniform(0.8, 1.3, (modes, 1))
    shared = 300 * red * random.normal(size=red.shape)
    data = random.normal(size=(sum(counts), modes)) @ shared
    data += random.normal(size=data.shape)
    return [estimate.measure(x, bands, RATE, (bands.power(x),) * 2, 0.0, True) for x in data]


def covariances(rows):
    """(frequencies, rows, rows) of the shared noise, which no sign or order of modes changes."""
    power = np.reshape([mode.excess(FREQUENCY) for mode in rows[0].modes], (-1, len(FREQUENCY)))
    couplings = np.array([row.couplings for row in rows])
    return np.einsum("ak,kf,bk->fab", couplings, power, couplings)


def fit_together(world):
    comm = wrap(world)
    groups = ChunkGroups([c for c, (_, counts) in CHUNKS.items() if counts[comm.rank]], comm)
    assert sorted(groups.shared_in_turn()) == list(groups.ranks)
    for chunk in groups.shared_in_turn():
        (modes, counts), whole = CHUNKS[chunk], measurements(chunk)
        team = groups.team(chunk, counts[comm.rank])
        assert (team.detectors, team.rows.start) == (sum(counts), sum(counts[: comm.rank]))
        found = estimate.fit_chunk(SAMPLES, RATE, whole[team.rows], None, team)
        alone = estimate.fit_chunk(SAMPLES, RATE, whole, None, Team(len(whole)))[team.rows]
        assert len(found[0].modes) == len(alone[0].modes) >= modes
        expected = covariances(alone)
        scale = np.abs(expected).max(axis=(1, 2), keepdims=True) + 1e-300
        np.testing.assert_allclose(covariances(found) / scale, expected / scale, atol=1e-6)
        for one, other in zip(found, alone):
            own = [row.sigma**2 + row.own.excess(FREQUENCY) for row in (one, other)]
            np.testing.assert_allclose(*own, rtol=1e-6)


@pytest.mark.slow
def test_uneven_ranks_fit_the_model_of_one_rank():
    on_ranks(fit_together, 3)
