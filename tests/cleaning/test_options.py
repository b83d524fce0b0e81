"""Time constants, downsampling and the airmass template."""

from dataclasses import replace

import numpy as np
import pytest
from cleaning.field import MODEL, NSIDE, RATE, SKY, Cleaned, N, map_error, scans, source

import mpmap
from mpmap.tod import streams

pytestmark = pytest.mark.filterwarnings("ignore::mpmap.errors.MapWarning")
GOOD = scans()


def lagged(signal, seconds):
    """Behind a single pole, by Fourier transform."""
    response = 1 + 2j * np.pi * np.fft.rfftfreq(N, 1 / RATE) * np.c_[seconds]
    return np.fft.irfft(np.fft.rfft(signal) / response)


@pytest.mark.parametrize("block", [100, 1 << 15])
def test_each_detector_s_lag_is_undone(monkeypatch, block):
    monkeypatch.setattr(streams, "BLOCK", block)
    sky = source(GOOD[0], 1.0, 0.5) * (1 + np.cos(2 * GOOD[0].hwp_angle))
    signal, flags = lagged(sky, [0.05, 0.05, 0.2, 0]), np.arange(N) == 3000
    signal[:, flags] = np.nan
    scan = replace(GOOD[0], signal=signal, flags=flags)
    lags = {"time_constant": 0.05, "time_constants": ["[23]=0.2", "3 = 0"]}
    found = np.array(list(Cleaned([scan], clean=False, **lags).signals.values()))
    assert np.nanmax(np.abs(found - sky)) < 1e-3 and np.nanmax(np.abs(signal - sky)) > 0.3
    assert np.isnan(found).sum(axis=1).tolist() == [13, 13, 13, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_constants": ["0.01"]}, "NAME=SECONDS"),
        ({"time_constants": ["0=nan"]}, "NAME=SECONDS"),
        ({"time_constants": ["x=0.01"]}, "no detector is named 'x'"),
        ({"downsample": 0}, "at least 1"),
        ({"airmass": 1}, "holds no elevation"),
        ({"airmass": 1, "method": "bin"}, "method 'destripe'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(mpmap.InputError, match=message):
        mpmap.make_map(GOOD, NSIDE, **options)


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_downsampling_keeps_the_sky_and_its_polarisation(factor):
    """The plate turns by a good part of a cycle within each mean."""
    sky, zero = np.ones_like(SKY) * [[3.0], [-2.0], [1.0]], scans(sky=0 * SKY)
    signals = [a.signal - b.signal + source(a, 1.0, 2.0) for a, b in zip(scans(sky=sky), zero)]
    maker = mpmap.MapMaker(GOOD, NSIDE, method="bin", downsample=factor, rcond=0.01)
    result, full = maker.solve(signals), mpmap.MapMaker(GOOD, NSIDE, method="bin").solve(signals)
    deep = result.observed[result.hits > 100]
    assert np.abs(result.full_sky() - full.full_sky())[:, deep].max() < 0.02
    assert result.hits.sum() == 8 * N / factor
    variances = (one.full_sky("covariance")[0, deep] for one in (result, full))
    assert np.median(np.divide(*variances)) == pytest.approx(1, abs=0.02)


def test_downsampled_noise_is_that_of_its_model():
    found = Cleaned(scans(sky=0 * SKY), downsample=5)
    model, values = found.streams[0].model, np.array(list(found.signals.values()))
    assert model.own == MODEL.scaled(5**-0.5) and found.streams[0].chunk.sample_rate == RATE / 5
    assert np.diff(values).std() == pytest.approx(model.sigma * 2**0.5, rel=0.02)


def test_the_airmass_template_takes_out_the_atmosphere_of_a_nodding_scan(tmp_path):
    elevation = 0.7 + 0.1 * np.sin(np.arange(N) / 31)
    air = 3000 / np.sin(elevation + 0.01 * np.arange(4)[:, None])
    # The second observation keeps its elevation, and so has nothing to solve for.
    data = [
        replace(GOOD[0], signal=GOOD[0].signal + air, elevation=elevation),
        replace(GOOD[1], elevation=np.full(N, 0.7)),
    ]
    for scan in data:
        mpmap.write_observation(tmp_path / f"{scan.name}.h5", scan)
    options = {"method": "destripe", "prior": "detector", "baseline": 1}
    best, result = (
        mpmap.make_map(GOOD, NSIDE, **options),
        mpmap.make_map(mpmap.read(tmp_path), NSIDE, airmass=3, **options),
    )
    assert map_error(result) < 1.1 * map_error(best) and not result.warnings
    assert map_error(mpmap.make_map(data, NSIDE, **options)) > 30 * map_error(best)
    with pytest.raises(mpmap.InputError, match="radians"):
        mpmap.make_map([replace(data[0], elevation=np.degrees(elevation))], NSIDE, airmass=1)
