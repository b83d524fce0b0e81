"""Templates that users write: solved for, filtered out and tested for, against dense algebra."""

import csv
import itertools
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from dense import NSIDE, Dense, error, tiny
from hypothesis import given
from hypothesis import strategies as st
from launching import in_process, on_ranks, slow
from scipy import sparse

import mpmap

PROBLEM = tiny(3)
DENSE = Dense(PROBLEM)
NAMED = {"method": "destripe", "baseline": 1.0, "basis": "constant", "subpixel": "none"}
NAMED |= {"clean": False, "tol": 1e-12}
SCOPES = ["stream", "observation", "detector", "run"]
STREAMS = [(scan, f"d{row}") for scan in PROBLEM.scans for row in range(len(scan.signal))]


def shapes(azimuth, hwp_angle):
    return np.array([np.sin(5 * azimuth), np.cos(hwp_angle)])


def pickup(scope, name="pickup", change=lambda columns: columns):
    return mpmap.Template(name, lambda tod: change(shapes(tod.azimuth, tod.hwp_angle)), scope)


def dense_columns(scope):
    """T, and the (observation, detector) that owns each pair of its columns."""
    owners = [
        (scan.name if scope in SCOPES[:2] else None, name if scope in SCOPES[::2] else None)
        for scan, name in STREAMS
    ]
    distinct = list(dict.fromkeys(owners))
    rows = [
        np.kron([[one == own for one in distinct]], shapes(scan.azimuth, scan.hwp_angle).T)
        for (scan, _), own in zip(STREAMS, owners)
    ]
    return np.vstack(rows), distinct


def dense_solution(scope, correlated=False):
    """The map, and the amplitudes (owners, 2) with their errors."""
    T, owners = dense_columns(scope)
    F, prior = np.hstack([DENSE.offsets(10), T]), DENSE.prior(10, correlated)
    own = slice(-T.shape[1], None)
    errors = np.sqrt(np.diag(np.linalg.pinv(DENSE.system(F, prior)[0], 1e-12))[own])
    values = DENSE.amplitudes(F, prior)[own]
    return DENSE.destripe(F, prior), owners, values.reshape(-1, 2), errors.reshape(-1, 2)


def table(rows, owners, column):
    found = {(row.observation, row.detector, row.index): getattr(row, column) for row in rows}
    assert len(found) == len(rows) == 2 * len(owners)
    return np.array([[found[*owner, index] for index in (0, 1)] for owner in owners])


def agree_with_dense_algebra(comm=None, by="detector"):
    for scope, prior in itertools.product(SCOPES, ("detector", "correlated")):
        keys = {"correlated": prior == "correlated"}
        data = PROBLEM.share(comm, by, **keys) if comm else PROBLEM.observations(**keys)
        options = NAMED | {"prior": prior, "templates": [pickup(scope)], "comm": comm}
        result = mpmap.make_map(data, NSIDE, **options)
        maps, owners, values, errors = dense_solution(scope, **keys)
        assert result.converged and error(result.maps, maps) < 1e-8, scope
        np.testing.assert_allclose(table(result.fitted, owners, "value"), values, atol=1e-8)
        # Errors are exact for a few amplitudes, and a little too small for more.
        allowed = 1e-3 if len(owners) <= 2 else 0.1
        np.testing.assert_allclose(table(result.fitted, owners, "error"), errors, rtol=allowed)


def test_amplitudes_of_every_scope_agree_with_dense_algebra():
    agree_with_dense_algebra()


@pytest.mark.parametrize(("ranks", "by"), [(3, "time"), slow(3, "detector"), slow(5, "detector")])
def test_on_ranks(ranks, by):
    on_ranks(agree_with_dense_algebra, ranks, by)


def test_templates_of_several_scopes_are_solved_beside_the_built_in_ones():
    first = mpmap.Template("first", lambda tod: np.sin(5 * tod.azimuth), "run")
    second = mpmap.Template("second", lambda tod: np.cos(tod.hwp_angle), "detector")
    options = NAMED | {"templates": [first, second], "hwp_harmonics": [3], "solver": "minres"}
    result = mpmap.make_map(PROBLEM.observations(), NSIDE, **options)
    waves = DENSE.per_stream(lambda s, _: np.c_[np.cos(3 * s.hwp_angle), np.sin(3 * s.hwp_angle)])
    own = dense_columns("run")[0][:, :1], dense_columns("detector")[0][:, 1::2]
    F = np.hstack([DENSE.offsets(10), waves, *own])
    assert error(result.maps, DENSE.destripe(F, DENSE.prior(10))) < 1e-8
    assert [row.parameter for row in result.fitted] == ["first", *["second"] * 4]
    assert (result.fitted[0].start, result.fitted[0].stop) == (0.0, 1008.4)


@given(st.floats(-12, 12), st.sampled_from([0.0, 3e5]))
def test_the_unit_and_the_level_of_a_column_change_nothing(log_scale, level):
    scale = 10**log_scale
    template = pickup("detector", change=lambda columns: (columns + level) * [[scale], [1.0]])
    result = mpmap.make_map(PROBLEM.observations(), NSIDE, templates=[template], **NAMED)
    maps, owners, values, _ = dense_solution("detector")
    assert error(result.maps, maps) < 1e-7
    found = table(result.fitted, owners, "value") * [scale, 1]
    np.testing.assert_allclose(found, values, atol=1e-7)


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_a_sparse_template_gives_the_map_of_its_dense_form(seed, width):
    def banded(tod):
        random, columns = np.random.default_rng(seed), np.zeros((6, len(tod)))
        first = np.arange(len(tod)) // 4 % (7 - width)
        for k in range(width):
            columns[first + k, np.arange(len(tod))] = random.integers(-1, 3, len(tod))
        return columns

    dense, thin = (
        mpmap.make_map(PROBLEM.observations(), NSIDE, templates=[mpmap.Template("t", f)], **NAMED)
        for f in (banded, lambda tod: sparse.csr_array(banded(tod)))
    )
    assert error(thin.maps, dense.maps) < 1e-8


def test_a_template_is_tested_for_as_dense_algebra_says():
    options = NAMED | {"prior": "none"}
    rows = mpmap.MapMaker(PROBLEM.observations(), NSIDE, **options).test_for([pickup("detector")])
    (T, owners), F, W = dense_columns("detector"), DENSE.offsets(10), DENSE.W
    cleaned = DENSE.d - F @ DENSE.amplitudes(F)
    residual = cleaned - DENSE.P @ DENSE.covariance @ DENSE.P.T @ W @ cleaned
    weight = W - W @ F @ np.linalg.pinv(F.T @ W @ F) @ F.T @ W
    covariance = np.linalg.inv(T.T @ weight @ T)
    expected = covariance @ T.T @ W @ residual, np.sqrt(np.diag(covariance))
    for column, values in zip(("value", "error"), expected):
        np.testing.assert_allclose(table(rows, owners, column).ravel(), values, atol=1e-8)


def test_further_signals_and_the_inverse_covariance_take_shared_amplitudes():
    maker = mpmap.MapMaker(PROBLEM.observations(), NSIDE, templates=[pickup("run")], **NAMED)
    signals = [[2.0, -3.0] @ shapes(s.azimuth, s.hwp_angle) + 0 * s.signal for s in PROBLEM.scans]
    result = maker.solve(signals)
    assert np.abs(result.maps).max() < 1e-9
    np.testing.assert_allclose([row.value for row in result.fitted], [2, -3], atol=1e-9)
    F, W, P = np.hstack([DENSE.offsets(10), dense_columns("run")[0]]), DENSE.W, DENSE.P
    K = F.T @ W @ F + scipy.linalg.block_diag(DENSE.prior(10), np.zeros((2, 2)))
    expected = P.T @ (W - W @ F @ np.linalg.inv(K) @ F.T @ W) @ P
    order = np.arange(len(expected)).reshape(-1, 3).T.ravel()
    assert error(maker.inverse_covariance(), expected[order][:, order]) < 1e-7


def resume(comm, folder, stop):
    """Stop after nine iterations, or continue from there."""
    asked, first = itertools.count(), Path(folder, "checkpoints", "map.zip")
    options = NAMED | {"templates": [pickup("detector")], "out": folder, "resume": True}
    data = PROBLEM.share(comm) if comm else PROBLEM.observations()
    if stop == "stop":
        with pytest.raises(mpmap.Interrupted):
            mpmap.make_map(
                data,
                NSIDE,
                comm=comm,
                checkpoint_every=0,
                interrupt=lambda: first.exists() and next(asked) > 6,
                **options,
            )
        return
    result, fresh = (
        mpmap.make_map(data, NSIDE, comm=comm, **options | more)
        for more in ({}, {"out": None, "resume": False})
    )
    assert error(result.maps, fresh.maps) < 1e-8
    # Had the shared amplitudes been lost, the residual would have jumped back.
    assert result.residuals[8] < 3 * result.residuals[7] < 0.3 * fresh.residuals[0]


def test_shared_amplitudes_survive_a_checkpoint_on_other_ranks(tmp_path):
    on_ranks(resume, 3, tmp_path, "stop")
    assert (tmp_path / "checkpoints" / "map.zip").exists()
    resume(None, tmp_path, "go on")


def failing(kind):
    """It fails for one detector only, and so on one rank only."""

    def function(tod):
        columns = shapes(tod.azimuth, tod.hwp_angle)
        if tod.detector != "d2":
            return columns
        return {
            "shape": lambda: columns.T,
            "nan": lambda: np.where(tod.time > 5, np.nan, columns),
            "masked": lambda: np.ma.array([tod.time > 2] * 2, mask=[tod.time > 5] * 2),
            "raises": lambda: tod.aux["absent"],
            "none": lambda: None,
            "fewer": lambda: columns[:1],
            "many": lambda: np.zeros((1001, len(tod))),
            "writes": lambda: tod.signal.fill(0),
        }[kind]()

    return mpmap.Template("bad", function, "run")


FAULTS = {
    "shape": r"'bad', for detector d2: its function returned the shape \((137|84), 2\)",
    "nan": r"'bad', for detector d2: it is NaN or infinite at \d+ unflagged samples",
    "raises": "'bad', for detector d2: its function raised KeyError: 'absent'; aux holds nothing",
    "masked": r"'bad', for detector d2: it is NaN or infinite at \d+ unflagged samples",
    "none": "must return real numbers, not None",
    "fewer": "'bad' has . columns for detector d. of ., but . for another stream",
    "many": "it has 1,001 columns, and the limit is 1,000",
    "writes": "raised ValueError.*read-only",
}


def refusals(comm=None):
    data = PROBLEM.share(comm) if comm else PROBLEM.observations()
    data = [replace(one, weights=one.weights * [1, 0, 0]) for one in data]
    options = NAMED | {"comm": comm, "stokes": "I"}
    for kind, message in FAULTS.items():
        with pytest.raises(mpmap.InputError, match=message):
            mpmap.make_map(data, NSIDE, templates=[failing(kind)], **options)
    for scope in ("run", "stream"):
        skylike = mpmap.Template("skylike", lambda tod: np.cos(tod.theta + tod.phi), scope)
        with pytest.raises(mpmap.InputError, match="'skylike' is degenerate with the sky"):
            mpmap.make_map(data, NSIDE, templates=[pickup(scope), skylike], **options)


def test_a_bad_template_gets_one_clear_message():
    refusals()


def test_a_bad_template_is_refused_on_all_ranks():
    on_ranks(refusals, 3)


def test_a_template_that_is_nearly_sky_draws_a_warning_and_honest_errors():
    def nearly(tod):
        return np.cos(tod.theta + tod.phi) + 0.01 * np.cos(tod.hwp_angle)

    templates = [mpmap.Template("nearly", nearly, "run")]
    with pytest.warns(mpmap.MapWarning, match="'nearly' is nearly degenerate with the sky"):
        (row,) = mpmap.make_map(PROBLEM.observations(), NSIDE, templates=templates, **NAMED).fitted
    # All that tells of it is its small part that is not sky.
    alone = [mpmap.Template("part", lambda tod: 0.01 * np.cos(tod.hwp_angle), "run")]
    (part,) = mpmap.make_map(PROBLEM.observations(), NSIDE, templates=alone, **NAMED).fitted
    assert row.error == pytest.approx(part.error, rel=0.01)


def test_redundant_templates_harm_nothing():
    """NaN at flagged samples, a constant, and a column that another template has too."""
    gaps = mpmap.Template("gaps", lambda t: np.where(t.flags, np.nan, np.cos(t.hwp_angle)), "run")
    level = mpmap.Template("level", lambda tod: np.full(len(tod), 0.1))
    templates = [pickup("detector"), gaps, level]
    result = mpmap.make_map(PROBLEM.observations(), NSIDE, templates=templates, **NAMED)
    assert not result.warnings and error(result.maps, dense_solution("detector")[0]) < 1e-8
    assert {(r.value, r.error) for r in result.fitted if r.parameter == "level"} == {(0, np.inf)}
    assert all(row.error > 10 for row in result.fitted if row.parameter == "gaps")
    assert pickle.loads(pickle.dumps(result)).fitted == result.fitted


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"templates": [np.sin]}, "takes Template objects or names"),
        ({"templates": [pickup("run"), pickup("stream")]}, "two templates are named 'pickup'"),
        ({"templates": [pickup("run", "ground")]}, "has a template 'ground' of its own"),
        ({"templates": ["heat:detectors"]}, "did you mean 'detector'"),
        ({"templates": ["heat"], "method": "ml"}, "need method 'destripe' or 'filterbin'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(mpmap.InputError, match=message):
        mpmap.make_map(PROBLEM.observations(), NSIDE, **options)


def test_the_command_fits_a_field_of_aux_and_writes_the_table(tmp_path):
    for one in PROBLEM.observations():
        warmth = np.cos(one.hwp_angle)
        heated = replace(one, signal=one.signal + 50 * warmth, aux={"heat": warmth})
        mpmap.write_observation(tmp_path / f"{one.name}.h5", heated, nside=NSIDE)
    out, words = (
        tmp_path / "maps",
        ["--nside", "2", "--no-clean", "--templates", "heat:run", "--out"],
    )
    done = in_process("map", tmp_path, *words, out)
    assert done.returncode == 0, done.stderr
    (row,) = csv.DictReader((out / "fitted.csv").read_text().splitlines()[2:])
    assert (row["parameter"], row["detector"], row["observation"]) == ("heat", "", "")
    assert abs(float(row["value"]) - 50) < 3 * float(row["error"]) < 0.3
