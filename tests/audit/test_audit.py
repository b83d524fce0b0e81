"""The audit names each kind of fault and its place, and is silent on good data."""

import csv
import json
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from audit.rasters import NSIDE, make_map, only, rasters, share
from hypothesis import given, settings
from hypothesis import strategies as st
from launching import in_process, on_ranks, slow

import mpmap
from mpmap.estimators.audit import wavelets

pytestmark = pytest.mark.filterwarnings("ignore::mpmap.MapWarning", "error::RuntimeWarning")
SCAN, DETECTOR, STREAM = np.s_[1], np.s_[:, 2], np.s_[1, 2]


@pytest.mark.parametrize(
    ("errors", "cause", "detectors", "observations", "size"),
    [
        ({"gain": only(SCAN, 1.2, 1)}, "gain", (), ("scan1",), 1.2),
        ({"gain": only(DETECTOR, 0.8, 1)}, "gain", ("d2",), (), 0.8),
        ({"gain": only(STREAM, 1.5, 1)}, "gain", ("d2",), ("scan1",), 1.5),
        ({"efficiency": only(DETECTOR, -1, 1)}, "efficiency", ("d2",), (), -1),
        ({"angle": only(SCAN, 0.9)}, "angle", (), ("scan1",), 0.9),
        ({"lag": only(SCAN, 0.15)}, "lag", (), ("scan1",), 0.15),
        ({"lag": 0.15, "hwp": False}, "lag", (), (), 0.15),
        ({"y": only(DETECTOR, 0.006)}, "pointing", ("d2",), (), 0.006),
    ],
)
def test_a_fault_is_named_with_its_place_and_size(errors, cause, detectors, observations, size):
    result = make_map(rasters(**errors))
    (found,) = result.audit
    assert (found.cause, found.detectors, found.observations) == (cause, detectors, observations)
    assert found.size == pytest.approx(size, rel=0.3 if cause in ("lag", "pointing") else 0.15)
    assert found.remedy.startswith(f"--fit {cause}") and found.text in result.warnings


def test_two_parts_that_disagree_are_both_named():
    first, second = rasters(scans=2)
    faint = replace(second, signal=1e-3 * second.signal, noise=second.noise.scaled(1e-3))
    (found,) = make_map([first, faint]).audit
    assert found.cause == "gain" and set(found.observations) == {"scan0", "scan1"}
    assert min(found.size, 1 / found.size) == pytest.approx(1e-3, rel=0.1)


def ground(number, keys):
    return np.sin(60 * keys["azimuth"])


@pytest.mark.parametrize(
    ("extra", "cause", "remedy"),
    [
        (ground, "scan", "--ground 1"),
        (lambda n, keys: ground(n, keys) * np.cos(4 * keys["hwp_angle"]), "scan", "--ground 1"),
        (lambda n, keys: 5 * np.cos(2 * keys["hwp_angle"]), "hwp", "--hwp-harmonics 2"),
        (
            lambda n, keys: 5 * np.cos(2 * keys["hwp_angle"]) * np.cos(keys["hwp_angle"] / 300),
            "hwp",
            "--hwp-harmonics 2 --hwp-drift 30",
        ),
        (
            lambda n, keys: 3 * (n == 1) * np.sin(90 * keys["theta"]) * np.sin(70 * keys["phi"]),
            "unexplained",
            "--split by:observation",
        ),
    ],
)
def test_a_signal_that_repeats_is_named(extra, cause, remedy):
    (found,) = make_map(rasters(extra=extra, brightness=0.3)).audit
    assert (found.cause, found.remedy) == (cause, remedy)
    assert cause != "unexplained" or found.observations[0] == "scan1"


def test_the_advice_silences_the_finding():
    assert not make_map(rasters(extra=ground), ground=1.0).audit


def test_the_orbital_dipole_is_not_taken_for_gains():
    data = []
    for number, one in enumerate(rasters(brightness=1e-6)):
        velocity = 30 * np.array([np.cos(2.1 * number), np.sin(2.1 * number), (-1) ** number])
        towards = hp.ang2vec(one.theta.ravel(), one.phi.ravel()) @ velocity
        dipole = 2.72548 * towards.reshape(one.theta.shape) / 299_792.458
        signal = 1e-6 * rasters()[number].signal + dipole
        velocity, noise = np.tile(velocity, (4000, 1)), one.noise.scaled(1e-6)
        data.append(replace(one, signal=signal, noise=noise, velocity=velocity))
    (found,) = make_map(data).audit
    assert found.cause == "dipole" and "gain" not in found.text
    assert not make_map(data, dipole="orbital").audit


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
@pytest.mark.parametrize("keys", [{}, {"hwp": False}, {"brightness": 0}, {"brightness": 300}])
def test_good_data_and_harmless_errors_draw_no_finding(seed, keys):
    assert not make_map(rasters(seed=seed, **keys)).audit
    assert keys or not make_map(rasters(seed=seed, gain=only(DETECTOR, 1.01, 1))).audit


@pytest.mark.parametrize("seed", range(6))
def test_the_stripes_of_a_binned_map_are_not_taken_for_pickup(seed):
    random, time = np.random.default_rng(seed), np.arange(60_000) / 20
    fast, slow = 0.15 * np.sin(time / 5), np.linspace(-0.15, 0.15, len(time))
    data = [
        mpmap.Observation(
            signal=[random.normal(size=len(time)).cumsum() + random.normal(size=len(time))],
            theta=[1.5 + y],
            phi=[1.0 + x],
            sample_rate=20.0,
        )
        for x, y in ((fast, slow), (slow, fast))
    ]
    assert not make_map(data, method="bin").audit


@pytest.mark.parametrize("samples_a_turn", [10, 20])
def test_a_strong_drift_is_not_taken_for_the_signal_of_a_plate_in_step(samples_a_turn):
    random = np.random.default_rng(0)
    phase = 2 * np.pi * np.arange(4000)
    plate, drift = phase / samples_a_turn, 300 * np.sin(phase / 500)
    data = [
        replace(one, hwp_angle=plate, signal=drift + random.normal(size=one.signal.shape))
        for one in rasters()
    ]
    assert "hwp" not in [one.cause for one in make_map(data, method="bin").audit]


def test_a_binned_map_shows_pickup_that_only_one_scan_has():
    data = rasters(extra=lambda number, keys: 30 * (number == 1) * ground(number, keys))
    (found,) = make_map(data, method="bin").audit
    assert found.cause == "scan" and found.observations[0] == "scan1"
    assert "--subpixel" not in found.text


def test_the_audit_changes_no_map_and_can_be_turned_off():
    data = rasters(gain=only(SCAN, 1.2, 1))
    audited, plain = make_map(data), make_map(data, audit=False)
    assert audited.audit and not plain.audit and np.array_equal(audited.maps, plain.maps)


def test_the_command_writes_and_reports_the_findings(tmp_path):
    name = '<b>"$x$", d2'
    for one in rasters(gain=only(DETECTOR, 0.8, 1)):
        detectors = [*one.detectors[:2], name, *one.detectors[3:]]
        mpmap.write_observation(tmp_path / f"{one.name}.h5", replace(one, detectors=detectors))
    out = tmp_path / "maps"
    done = in_process("map", *tmp_path.glob("*.h5"), "--nside", NSIDE, "--out", out, "--partial")
    assert done.returncode == 0 and name in done.stderr
    (row,) = csv.DictReader((out / "audit.csv").read_text().splitlines()[2:])
    assert (row["cause"], json.loads(row["detectors"])) == ("gain", [name])
    assert in_process("report", out).returncode == 0
    page = (out / "report.html").read_text()
    assert "The audit across the focal plane" in page and "&lt;b&gt;" in page and "<b>" not in page


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(256, 3000), st.integers(0, 2**32))
def test_wavelets_ignore_a_line_whatever_its_gaps_hold(samples, seed):
    good = np.random.default_rng(seed).random(samples) > 0.2
    good[[0, -1]] = True
    line = np.where(good, 3.0 + 0.7 * np.arange(samples), np.nan)
    assert np.abs(wavelets.transform(line[None], good)).max() < 1e-8


def test_wavelets_keep_white_noise_white():
    found = wavelets.transform(
        np.random.default_rng(0).normal(size=(4000, 256)), np.ones(256, bool)
    )
    assert np.abs(np.cov(found.T) - np.eye(found.shape[1])).max() < 0.12


def same_findings(comm):
    for data in (
        rasters(gain=only(SCAN, 1.2, 1)),
        rasters(y=only(DETECTOR, 0.006)),
        rasters(extra=ground),
    ):
        (alone,), (shared,) = (
            make_map(data).audit,
            make_map(share(data, comm.rank), comm=comm).audit,
        )
        assert shared[:3] == alone[:3] and shared.size == pytest.approx(alone.size, rel=1e-4)


@pytest.mark.slow
def test_the_findings_do_not_depend_on_the_ranks():
    on_ranks(same_findings, 3)
