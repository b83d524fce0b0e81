"""Fitted gains against those that were put in."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from gains.scenes import NSIDE, column, fitted, make_map, relative, rms, scene
from launching import on_ranks, slow

from mpmap.parallel import pixels

pytestmark = pytest.mark.filterwarnings("ignore::mpmap.MapWarning", "error::RuntimeWarning")


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
@pytest.mark.parametrize("air", [True, False])
def test_fitted_gains_give_the_map_of_perfect_ones(seed, air):
    made, prior = scene(seed, air=air), "correlated" if air else "detector"
    perfect = made.error(make_map(made.perfect, prior=prior))
    result = make_map(made.spoilt, prior=prior, gains="fit")
    assert made.error(result) < 1.3 * perfect
    assert not any("gains" in text for text in result.warnings)
    assert made.error(make_map(made.spoilt, prior=prior)) > 50 * perfect
    gains, errors = (column(result, name, made.gains.shape) for name in ("gain", "error"))
    assert gains.mean() == pytest.approx(1, abs=1e-12)
    assert 0.5 < rms((gains - made.gains) / errors) < 2


def test_the_atmosphere_alone_gives_gains_within_each_chunk():
    pulls = []
    for seed in range(4):
        made = scene(seed, sky=0)
        gains, errors, sources = fitted(made.spoilt)
        assert sources == {"atmosphere"} and errors.max() < 0.02
        np.testing.assert_allclose(gains.mean(axis=1), 1, atol=1e-12)
        pulls.append((gains - relative(made.gains)) / errors)
    assert 0.6 < rms(pulls) < 1.5


def test_the_sky_overrules_an_atmosphere_that_couples_otherwise():
    made = scene(sky=30, couplings=0.2)
    assert rms(fitted(made.spoilt)[0] - made.gains) < 0.005


def test_one_detector_is_calibrated_from_chunk_to_chunk():
    made = scene(shape=(5, 1, 3000))
    gains, _, sources = fitted(made.spoilt)
    assert sources == {"sky"} and rms(gains - made.gains) < 1e-3


@pytest.mark.parametrize("sky", [0, 3])
def test_calibrated_data_are_left_nearly_alone(sky):
    assert rms(fitted(scene(sky=sky, scatter=0).spoilt)[0] - 1) < 0.003


@pytest.mark.parametrize(
    "made", [scene(sky=0, air=False), scene(shape=(1, 1, 3000)), scene(shape=(2, 2, 12))]
)
def test_gains_that_cannot_be_measured_stay_at_1_with_a_warning(made):
    result = make_map(made.spoilt, gains="fit", method="bin", stokes="I")
    assert {(row.gain, row.error, row.source) for row in result.gains} == {(1, None, "none")}
    assert any("cannot be fitted" in text for text in result.warnings)


@pytest.mark.parametrize(("sky", "air"), [(0, True), (100, True), (100, False)])
def test_faults_and_wild_gains_do_not_upset_the_fit(sky, air):
    made, random = scene(1, sky, air, scatter=0.5, shape=(2, 10, 3000)), np.random.default_rng(0)
    made.gains[:, 5] *= -1
    data = made.spoilt
    for one in data:
        one.signal[0], one.signal[1], one.signal[2] = 7.3, np.nan, random.normal(size=3000)
        one.signal[3, 1700:] += 1e4
        one.signal[4, ::400] += 1e4
        one.signal[:] += 1e6
    result = make_map(data, gains="fit", method="bin", clean=False)
    gains, true = column(result, "gain", (2, 10)), made.gains[:, 3:]
    assert (gains[:, :3] == [1, 1, 0]).all()
    assert rms(relative(gains[:, 3:] / true) - 1) < 0.03 and (gains[:, 5] < 0).all()
    assert [item.detector for item in result.left_out if "gain of 0" in item.reason] == ["d2"] * 2


def test_a_line_that_all_detectors_share_is_no_flat_field():
    made, sizes = scene(sky=0, scatter=0), np.linspace(20, 60, 8)[:, None]
    data = [replace(o, signal=o.signal + sizes * np.cos(2 * o.hwp_angle)) for o in made.spoilt]
    assert rms(fitted(data)[0] - 1) < 0.03
    _, errors, sources = fitted(data, method="destripe", hwp_harmonics=[2])
    assert sources == {"atmosphere"} and errors.max() < 0.02


def test_a_response_that_the_weights_hold_is_no_gain():
    made, response = scene(sky=0, scatter=0), np.linspace(0.5, 1.5, 8)[:, None]
    weights = response[..., None] * np.ones((3000, 3)) * [1, 0, 0]
    data = [replace(o, signal=o.signal * response, psi=None, weights=weights) for o in made.spoilt]
    assert rms(fitted(data, stokes="I")[0] - 1) < 0.005


def test_a_masked_source_may_vary():
    made = scene(sky=10, air=False)
    data, source = made.spoilt, make_map(made.perfect, method="bin")
    mask = ~np.isin(np.arange(12 * NSIDE**2), source.observed[np.argsort(source.hits)[-12:]])
    for number, one in enumerate(data):
        inside = ~mask[hp.ang2pix(NSIDE, one.theta, one.phi, nest=True)]
        one.signal[:] += 100 * (1 + number) * inside
    errors = [rms(fitted(data, method="destripe", mask=m)[0] - made.gains) for m in (mask, None)]
    assert errors[0] < 0.005 and errors[1] > 0.05


def test_gains_are_fitted_before_pairs_are_differenced():
    made = scene()
    perfect, bad, good = (
        make_map(data, pair_difference=True, gains=gains)
        for data, gains in [(made.perfect, "none"), (made.spoilt, "none"), (made.spoilt, "fit")]
    )
    noise = rms(perfect.maps - made.sky[1:, perfect.pixels])
    assert rms(good.maps - perfect.maps) < 0.3 * noise < rms(bad.maps - perfect.maps) / 30
    assert len(good.gains) == made.gains.size


def same_gains(comm, count):
    """The detectors are dealt unevenly, and the last rank has none."""
    for sky, sparse in [(30, True), (30, False), (0, False)][: int(count)]:
        made = scene(sky=sky)
        alone = make_map(made.spoilt, gains="fit", prior="correlated")
        pixels.SMALL_MAP = 0 if sparse else 1 << 17
        rows = [np.arange(3), np.arange(3, 8), [], []][comm.rank]
        data = [_some(one, rows) for one in made.spoilt if len(rows)]
        shared = make_map(data, gains="fit", prior="correlated", comm=comm)
        for name in ("gain", "error"):
            np.testing.assert_allclose(column(shared, name, -1), column(alone, name, -1), 1e-5)
        assert [row[2:5] for row in shared.gains] == [row[2:5] for row in alone.gains]
        audited, expected = make_map(data, comm=comm), make_map(made.spoilt)
        assert (warned := audited.warnings) == expected.warnings
        effects = ([finding.effect for finding in one.audit] for one in (audited, expected))
        np.testing.assert_allclose(*effects, rtol=1e-5)
        assert any("the gain differs" in text for text in warned) == bool(sky)
        again = make_map(data, gains=shared.gains, prior="correlated", comm=comm)
        assert np.array_equal(again.maps, shared.maps)


def _some(one, rows):
    arrays = {key: getattr(one, key)[rows] for key in ("signal", "theta", "phi", "psi", "flags")}
    noise = replace(one.noise, couplings=one.noise.couplings[rows])
    return replace(one, detectors=[one.detectors[row] for row in rows], noise=noise, **arrays)


@pytest.mark.parametrize("ranks", [slow(3), 2])
def test_the_gains_do_not_depend_on_the_ranks(ranks):
    on_ranks(same_gains, ranks, 1 if ranks == 2 else 3)
