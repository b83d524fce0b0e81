"""Filter-and-bin against dense algebra."""

from dataclasses import replace

import h5py
import healpy
import numpy as np
import pytest
from dense import NSIDE, error, template_columns
from filtering import SWEEP, DenseFilter, polynomials, shared_columns, splines, swept, wave
from hypothesis import given, settings
from hypothesis import strategies as st
from launching import in_process, on_ranks

import mpmap

PROBLEM = swept()
PLAIN = {"method": "filterbin", "clean": False}
SCOPES = "stream", "observation", "detector", "run"
TEMPLATES = [
    mpmap.Template(scope, lambda tod, n=n: wave(n)(tod.azimuth, tod.hwp_angle), scope)
    for n, scope in enumerate(SCOPES, 2)
]


def mapped(problem=PROBLEM, **options):
    return mpmap.make_map(problem.observations(), NSIDE, **PLAIN | options)


@settings(max_examples=12)
@given(st.integers(0, 1000), st.sampled_from([0, 1, 2, 6]), st.sampled_from([0.0, 0.1, 0.3]))
def test_polynomials_of_any_order(seed, order, flagged):
    problem = swept(seed, flagged)
    expected = DenseFilter(problem, polynomials(order)).maps()
    assert error(mapped(problem, poly_order=order).maps, expected) < 1e-7


@pytest.mark.parametrize(
    "options,columns",
    [
        ({"ground": 12.0}, splines(12)),
        ({"ground": 30.0, "ground_directions": True}, splines(30, True)),
        ({"ground_bins": 3, "hwp_harmonics": (1, 3)}, template_columns),
    ],
)
@pytest.mark.parametrize("threads", [1, 2])
def test_templates_are_fitted_together_with_the_polynomials(options, columns, threads):
    dense = DenseFilter(PROBLEM, polynomials(1), columns)
    result = mapped(poly_order=1, threads=threads, **options)
    assert error(result.maps, dense.maps()) < 1e-8
    assert error(result.binned, dense.dense.bin()) < 1e-12


def of_every_scope(comm=None):
    columns = [shared_columns(PROBLEM, wave(n), scope) for n, scope in enumerate(SCOPES, 2)]
    dense = DenseFilter(PROBLEM, polynomials(2), shared=[matrix for matrix, _ in columns])
    keys = [
        (s, *owner, k)
        for s, (_, owners) in zip(SCOPES, columns)
        for owner in owners
        for k in (0, 1)
    ]
    expected = np.array([dense.fit @ dense.d, np.sqrt(np.diag(dense.covariance))]).T[-len(keys) :]
    for by in ("detector", "time") if comm else [None]:
        data = PROBLEM.share(comm, by) if comm else PROBLEM.observations()
        result = mpmap.make_map(data, NSIDE, comm=comm, poly_order=2, templates=TEMPLATES, **PLAIN)
        assert error(result.maps, dense.maps()) < 1e-8
        found = {(r.parameter, r.observation, r.detector, r.index): r[-2:] for r in result.fitted}
        assert len(found) == len(result.fitted) == len(keys)
        np.testing.assert_allclose([found[key] for key in keys], expected, rtol=1e-7)


def test_templates_of_every_scope_at_once_with_their_errors():
    of_every_scope()


def test_so_on_uneven_and_empty_ranks():
    on_ranks(of_every_scope, 3)


def test_masked_samples_are_binned_but_not_fitted():
    result = mapped(poly_order=0, mask=np.arange(48) != 4)
    assert error(result.maps, DenseFilter(PROBLEM, polynomials(0), hidden=[4]).maps()) < 1e-9
    assert error(result.maps, mapped(poly_order=0).maps) > 1e-2


def test_a_sweep_that_is_all_masked_is_not_binned_with_its_drift():
    pixels, flags = (getattr(PROBLEM.scans[0], name).copy() for name in ("pixels", "flags"))
    pixels[:, SWEEP : 2 * SWEEP], pixels[:, 70:73], flags[:, 70:73] = 20, 20, False
    scan = replace(PROBLEM.scans[0], pixels=pixels, flags=flags, signal=1e3 + 0 * pixels)
    options = {"poly_order": 1, "mask": np.arange(48) != 20, "split": ["detectors"], "stokes": "I"}
    result = mapped(replace(PROBLEM, scans=[scan]), **options)
    assert result.hits[result.observed == 20] == 9
    for one in (result, *result.splits.values()):
        assert np.abs(one.maps).max() < 1e-9


def test_whatever_flagged_samples_hold_changes_nothing():
    def spoilt(value):
        for scan in PROBLEM.scans:
            flags = np.broadcast_to(scan.flags[0], scan.flags.shape)
            names = "signal", "azimuth", "hwp_angle"
            arrays = {name: np.where(flags[0], value, getattr(scan, name)) for name in names}
            yield scan.observation(flags=flags, **arrays)

    options = PLAIN | {"poly_order": 1, "ground": 30.0, "hwp_harmonics": [1]}
    first, second = (mpmap.make_map(list(spoilt(v)), NSIDE, **options) for v in (3.0, np.nan))
    assert error(first.maps, second.maps) < 1e-10


@pytest.mark.parametrize("noise", [{}, {"noise": None}])
def test_maps_of_single_observations_add_up(noise):
    options = PLAIN | {"poly_order": 2, "stokes": "I"}
    data = PROBLEM.observations(**noise)
    whole, *parts = (mpmap.make_map(some, NSIDE, **options) for some in (data, data[:1], data[1:]))
    sums = np.zeros((2, 48))
    for part in parts:
        sums[:, part.pixels] += [part.maps[0], part.maps[0] ** 0] / part.covariance[0]
    assert error(whole.maps[0], np.divide(*sums[:, whole.pixels])) < 1e-12


@pytest.mark.parametrize("solve", ["joint", "independent"])
def test_splits_and_further_signals(solve):
    options = PLAIN | {"poly_order": 1, "mask": np.arange(48) != 4, "stokes": "I"}
    other = PROBLEM.with_signal(lambda scan: scan.signal[:, ::-1])
    split = {"split": ["odd-even"], "split_solve": solve}
    maker = mpmap.MapMaker(PROBLEM.observations(), NSIDE, **split, **options)
    result = maker.solve([scan.signal for scan in other.scans])
    assert error(result.maps, mapped(other, **options).maps) < 1e-12
    alone = mapped(replace(other, scans=other.scans[1:]), **options)
    assert error(result.splits["odd-even-2"].maps, alone.maps) < 1e-12
    with pytest.raises(mpmap.InputError, match="must be finite"):
        maker.solve([np.nan * scan.signal for scan in other.scans])


def test_the_cleaned_streams_are_the_filtered_ones(tmp_path):
    mapped(poly_order=2, out=tmp_path, save_cleaned=True)
    dense = DenseFilter(PROBLEM, polynomials(2))
    with h5py.File(tmp_path / "cleaned.h5") as file:
        found = np.concatenate([chunk["signal"][:].ravel() for chunk in file["chunks"].values()])
    kept = ~dense.dense.flat("flags")
    assert error(found[kept], (dense.Z @ dense.d)[kept]) < 1e-9


def test_streams_without_i_have_an_order_of_their_own():
    blind = np.array([[0, 1, 1], [1, 0, 0]])
    scans = [
        replace(s, weights=s.weights * blind[np.arange(len(s.signal)) % 2, None])
        for s in PROBLEM.scans
    ]
    problem = replace(PROBLEM, scans=scans)
    dense = DenseFilter(problem, lambda scan, row: polynomials(4 if row % 2 else 1)(scan, row))
    assert error(mapped(problem, poly_order=4, poly_order_qu=1).maps, dense.maps()) < 1e-9


def test_white_weights_ignore_drifts_lines_and_gaps():
    random, time = np.random.default_rng(0), np.arange(30_000)
    sigma = np.array([[1.0], [3.0]])
    drift = 1e-3 * random.normal(size=len(time)).cumsum().cumsum()
    scan = mpmap.Observation(
        signal=sigma * random.normal(size=(2, len(time))) + drift + 30 * np.sin(0.9 * time),
        pixels=np.repeat([[0], [1]], len(time), axis=1),
        flags=np.tile(time % 9000 > 8000, (2, 1)),
        sample_rate=10.0,
    )
    result = mpmap.make_map([scan], 1, **PLAIN)
    np.testing.assert_allclose(np.sqrt(result.covariance[0] * result.hits), [1, 3], rtol=0.1)


@pytest.mark.slow
def test_a_monte_carlo_draws_the_drifts_that_the_weights_ignore(tmp_path):
    random, time = np.random.default_rng(0), np.arange(8000)
    azimuth, (white, steps) = np.abs(time / 400 % 2 - 1), random.normal(size=(2, 8000))
    scan = mpmap.Observation(
        signal=white + 0.3 * steps.cumsum(),
        pixels=(191 * azimuth).astype(int),
        azimuth=azimuth,
        sample_rate=10.0,
        unit="K_CMB",
    )
    mpmap.write_observation(tmp_path / "scan.h5", scan, nside=4)
    words = ["--nside", 4, "--method", "filterbin", "--poly-order", 1, "--kinds", "noise"]
    done = in_process(
        "montecarlo", tmp_path / "scan.h5", *words, "--realisations", 4, "--out", tmp_path / "mc"
    )
    assert done.returncode == 0, done.stderr
    drawn = np.array([healpy.read_map(path) for path in tmp_path.glob("mc/noise/[0-9]*.fits")])
    real = mpmap.make_map([scan], 4, poly_order=1, **PLAIN)
    assert len(drawn) == 4 and 0.6 < drawn[drawn != healpy.UNSEEN].std() / real.maps.std() < 1.7
    assert real.maps.std() > 2 * np.sqrt(real.covariance.mean())


@pytest.mark.parametrize(
    "options,columns", [({"ground": 30.0}, splines(30)), ({"poly_order": 1}, polynomials(1))]
)
def test_the_destriper_solves_for_the_same_templates(options, columns):
    dense = DenseFilter(PROBLEM, columns).dense
    expected = dense.destripe(
        np.hstack([dense.offsets(10), dense.per_stream(columns)]), dense.prior(10)
    )
    result = mapped(method="destripe", baseline=1.0, basis="constant", tol=1e-11, **options)
    assert result.converged and error(result.maps, expected) < 1e-7
    assert ("declination" in result.chosen["why"]) == ("ground" in options)


@pytest.mark.parametrize(
    "changes,options,message",
    [
        ({"azimuth": None}, {"poly_order": 0}, "no azimuth, which poly_order needs"),
        ({"azimuth": None}, {"ground": 1.0}, "no azimuth, which ground needs"),
        ({"azimuth": np.linspace(20, 60, 137)}, {"poly_order": 1}, "not in radians"),
        ({}, {"ground": 1e-9}, "limit is 1,000; raise ground"),
        ({}, {"ground": 1.0, "ground_bins": 3}, "not both"),
        ({}, {"ground_directions": True}, "needs ground"),
        ({}, {"poly_order_qu": 1}, "needs poly_order"),
        ({}, {"poly_order": 1, "poly_order_qu": 1}, "every stream sees I"),
        ({}, {"poly_order": 0, "method": "bin"}, "need method 'destripe' or 'filterbin'"),
    ],
)
def test_what_cannot_be_followed_is_refused(changes, options, message):
    with pytest.raises(mpmap.InputError, match=message):
        mpmap.make_map([PROBLEM.scans[0].observation(**changes)], NSIDE, **PLAIN | options)
