"""Gains under another code's turbulence, and in observed data."""

import runpy

import h5py
import numpy as np
import pytest
from gains.scenes import column, relative, rms

import mpmap

pytestmark = pytest.mark.filterwarnings("ignore::mpmap.MapWarning")


@pytest.mark.slow
def test_a_skydip_in_raw_counts_gives_each_feeds_response(shared):
    """Two channels are blind, and two others jump in the first half."""
    path = shared / "observed" / "srt-7feed" / "raw" / "skydip.h5"
    result = mpmap.make_map(mpmap.read(path), 4096, method="bin", gains="fit")
    with h5py.File(path) as file:
        late = file["signal"][:, 4500:].astype(float)
    slopes = np.polyfit(late.mean(axis=0), late.T, 1)[0]
    found = {row.detector: row.gain for row in result.gains}
    gains, seeing = np.array([found[f"Ch{n}"] for n in range(14)]), slopes > 0.1
    assert list(np.flatnonzero(gains == 0)) == list(np.flatnonzero(~seeing)) == [5, 13]
    assert (
        rms(gains[seeing] - slopes[seeing] / slopes[seeing].mean()) < 0.01 < gains[seeing].std() / 5
    )


@pytest.mark.slow
@pytest.mark.parametrize(("scatter", "allowed"), [(0.0, 0.005), (0.1, 0.02)])
def test_turbulence_does_not_fake_gains(shared, scatter, allowed):
    """Plain slopes against the mean of the detectors differ by 2.4%."""
    folder = shared / "atmosphere"
    made = runpy.run_path(str(folder / "atmosphere.py"))["Scene"](folder / "toast_19.h5")
    true = np.exp(scatter * np.random.default_rng(0).normal(size=made.sky.shape[:2]))
    signals, names = (made.sky + made.noise) * true[..., None], [f"{d:02d}" for d in range(19)]
    data = [
        mpmap.Observation(
            signal=signals[n], theta=made.theta[n], phi=made.phi[n], sample_rate=made.rate,
            detectors=names, start_time=1e4 * n, noise=mpmap.OneOverF(900.0),
        )
        for n in range(4)
    ]  # fmt: skip
    result = mpmap.make_map(data, 512, method="bin", gains="fit")
    left = column(result, "gain", true.shape) - relative(true)
    assert rms(left) < allowed and rms(left / column(result, "error", true.shape)) < 2
    for method in ("bin", "destripe") if not scatter else ():
        found = mpmap.make_map(data, 512, method=method, max_iterations=100).audit
        assert not any(finding.cause == "gain" for finding in found)
