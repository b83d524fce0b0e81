"""A user's program for release 0.2.0, with every name that its manual calls public.

It must keep working as it stands, so do not adapt it to a change in mpmap. Each part returns
numbers, which the tests compare with those that the release gave.
"""

from pathlib import Path

import healpy
import numpy as np

import mpmap
from mpmap.analysis import diagnostics, spectra
from mpmap.analysis.montecarlo import MonteCarlo
from mpmap.sim.cmb import cmb_spectra
from mpmap.sim.config import SkyConfig, configure
from mpmap.sim.simulation import Simulation
from mpmap.sim.sky import draw_sky
from mpmap.sim.writing import write_simulation

NSIDE, RATE, NAMES = 4, 10.0, ["a", "b", "c", "d"]
NAMED = {"method": "destripe", "baseline": 1.0, "prior": "detector", "tol": 1e-10}
PRESETS = [
    *("demo", "paper", "array", "flagged", "fine", "common-mode", "screen", "satellite"),
    *("paper-detector", "paper-atmosphere", "paper-no-b", "paper-fence"),
]
SHORT = {"scan": {"duration": 60, "passes": 2, "sample_rate": 10}, "sky": {"nside": 16}}


def scan(number, samples=500, **changes):
    """Two orthogonal pairs under mild noise, of a sky that is constant in each of 12 pixels."""
    sky = np.random.RandomState(0).normal(size=(3, 12)) * [[3], [1], [1]]
    random = np.random.RandomState(number + 1)
    pixels = np.repeat(random.randint(0, 12, (2, samples // 2)), 2, axis=1).repeat(2, axis=0)
    psi = np.repeat(np.float32([0, np.pi / 2, np.pi / 4, 3 * np.pi / 4])[:, None], samples, 1)
    plate = np.float32(0.41 * np.arange(samples))
    chi = psi + 2 * plate
    signal = sky[0, pixels] + 0.9 * (sky[1, pixels] * np.cos(2 * chi))
    signal += 0.9 * sky[2, pixels] * np.sin(2 * chi) + random.normal(size=pixels.shape)
    signal += 0.05 * random.normal(size=pixels.shape).cumsum(axis=1)
    fields = {
        "signal": np.float32(signal),
        "sample_rate": RATE,
        "pixels": np.int16(pixels),
        "psi": psi,
        "hwp_angle": plate,
        "efficiency": 0.9,
        "flags": random.random_sample(pixels.shape) < 0.03,
        "azimuth": np.float32(1 + 0.3 * np.sin(0.11 * np.arange(samples))),
        "noise": mpmap.OneOverF(sigma=1.0, f_knee=0.08, alpha=1.5, f_min=1e-4),
        "detectors": NAMES,
        "name": f"night-{number}",
        "start_time": 1000.0 * number,
        "unit": "mK",
        "coord": "C",
    }
    return mpmap.Observation(**(fields | changes))


def tabulated():
    frequency = np.geomspace(1e-3, RATE / 2, 30)
    return mpmap.TabulatedSpectrum(frequency, (1 + 0.1 / frequency) / RATE, RATE, sigma=1.0)


def shared_noise():
    own = [mpmap.OneOverF(1.0, 0.05, 1.0), tabulated()] * 2
    return mpmap.CorrelatedNoise(own, [[1.0], [0.9], [1.1], [1.2]], [mpmap.OneOverF(1, 0.1, 1.5)])


def by_angles():
    """The same kind of data, pointed by angles and weights."""
    plain = scan(2, 100)
    theta, phi = healpy.pix2ang(NSIDE, plain.pixels, nest=True)
    chi = 2 * (plain.psi + 2 * plain.hwp_angle)
    weights = np.stack([chi * 0 + 1, 0.9 * np.cos(chi), 0.9 * np.sin(chi)], axis=-1)
    return mpmap.Observation(
        signal=plain.signal, theta=np.float32(theta), phi=np.float32(phi), weights=weights,
        sample_rate=RATE, noise=shared_noise(), name="angles", unit="uK", coord="G",
    )  # fmt: skip


def results():
    data = [scan(0), scan(1)]
    data[0].signal[0, 7], data[0].flags[0, 7], data[1].flags[3] = np.nan, False, True
    result = mpmap.make_map(data, NSIDE, nest=False, split=["halves"], progress=False, **NAMED)
    assert isinstance(result, mpmap.MapResult) and result.converged
    assert result.iterations == len(result.residuals) and result.residuals[-1] < 1e-9
    assert [(i.observation, i.detector) for i in result.left_out] == [("night-1", "d")]
    assert result.left_out[0].reason and all("seconds" in s for s in result.stages.values())
    about = (result.nside, result.nest, result.stokes, result.coord, result.polconv, result.unit)
    assert about == (NSIDE, False, "IQU", "C", "COSMO", "K")
    fields = [
        "pixels",
        "maps",
        "binned",
        "covariance",
        "observed",
        "hits",
        "rcond",
        "invalid_samples",
    ]
    parts = {name: result.splits[f"halves-{name}"].maps for name in ("1", "2", "null")}
    return {name: getattr(result, name) for name in fields} | parts


def maps():
    data, mask = [scan(0), scan(1)], np.arange(12 * NSIDE**2) != 3
    together = [scan(0, noise=shared_noise())]
    made = {
        "defaults": mpmap.make_map(data, nside=NSIDE, comm=None),
        "masked": mpmap.make_map(data, NSIDE, mask=mask, **NAMED),
        "correlated": mpmap.make_map(together, NSIDE, **NAMED | {"prior": "correlated"}),
        "table": mpmap.make_map([scan(0, noise=tabulated())], NSIDE, method="ml", prior="detector"),
        "angles": mpmap.make_map([by_angles()], NSIDE, method="bin", coord="C"),
    }
    maker = mpmap.MapMaker(data, NSIDE, **NAMED)
    made |= {"own": maker.solve(), "other": maker.solve([o.signal[::-1] for o in data])}
    return {name: result.maps for name, result in made.items()}


def noise():
    (found,) = mpmap.estimate_noise([scan(0, noise=None)], NSIDE, mask=None, comm=None)
    assert (found["observation"], found["start_time"]) == ("night-0", 0)
    assert list(found["detectors"]) == NAMES
    assert all(0.8e-3 < model.sigma < 1.2e-3 for model in found["noise"])
    in_kelvin = scan(0, noise=found["noise"], unit="K", signal=scan(0).signal / 1000)
    assert mpmap.make_map([in_kelvin], NSIDE).converged
    signal, flags = np.sin(np.arange(60) / 9), np.arange(60) // 5 == 4
    model = mpmap.OneOverF(0.1, 1.0, 2.0)
    return {
        "drawn": mpmap.fill_gaps(signal, flags, model, RATE, seed=3, boundary="periodic")[flags],
        "expected": mpmap.fill_gaps(signal, flags, model, RATE, seed=None)[flags],
    }


def files_and_errors():
    from mpmap.data.noise_models import OneOverF  # as an earlier manual showed
    from mpmap.data.observation import Observation
    from mpmap.io.native import write_observation

    assert (OneOverF, Observation) == (mpmap.OneOverF, mpmap.Observation)
    write_observation("scan.h5", by_angles())
    times = np.arange(500) / RATE
    mpmap.write_observation("scan.h5", scan(0), nside=NSIDE, nest=True, times=times, overwrite=True)
    try:
        mpmap.make_map([scan(0)], 3)
    except mpmap.InputError as error:
        return {"refused": isinstance(error, ValueError), "written": Path("scan.h5").exists()}


def simulations():
    found = {}
    for preset in PRESETS:
        simulation = Simulation(configure(preset, SHORT))
        observation = simulation.observation(0, rows=[0], realisation=3)
        found[preset] = observation.signal[0, ::30]
        found[f"{preset} flags"] = np.count_nonzero(observation.flags)
    write_simulation(configure("demo", SHORT), "simulated", None)
    assert Path("simulated/sky.fits").exists()
    return found | {"sky": simulation.sky([0, 1, 2], realisation=3)}


def monte_carlo():
    empty = Simulation(configure("demo", SHORT)).observation(0, sky=False, noise=False)
    assert empty.boresight.shape == (600, 4) and empty.focal_plane.shape == (16, 4)
    binned = MonteCarlo([empty], nside=16, sky={"fwhm": 30}, seed=1, method="bin")
    destriped = MonteCarlo([scan(0)], NSIDE, seed=2, **NAMED)
    made = binned.realisation(2, ["noise", "total"]) | destriped.realisation(1, ["signal"])
    return {kind: result.maps for kind, result in made.items()}


def power_spectra():
    nside, sky = 32, SkyConfig(nside=32, r=0.1, lensing=True)
    disc = spectra.Disc(longitude=60, latitude=-45, radius=50)
    wide, narrow = (spectra.disc_window(nside, disc, taper=taper) for taper in (25, 15))
    bins, pixels = spectra.Bins.linear(16, lmax=64), wide.pixels
    estimator = spectra.SpectrumEstimator(
        {2: wide, 17: narrow}, bins, pure="B", beam=10, pixel_window=False, sky_lmax=None
    )
    skies = np.array([draw_sky(sky, 1, i, pixels) for i in range(3)])
    each = [estimator.estimate(pixels, maps) for maps in skies]
    mean = spectra.mean_spectra(each)
    spectra.write_spectra("table.txt", mean - each[0])
    assert isinstance(mean, spectra.Spectra) and mean.bins.edges[0] == 2

    own = spectra.Window(nside, pixels, np.ones(len(pixels)))
    window = own * spectra.mask_window(nside, pixels, 15)
    plain = spectra.SpectrumEstimator(window, spectra.Bins([2, 20, 50], quantity="Cl"), pure="none")
    noisy, truth = 0.9 * skies[0] + 0.1 * skies[1], skies[0]
    rms = diagnostics.residual_rms(noisy, truth)
    return {
        **{name: getattr(mean, name) for name in ("tt", "ee", "bb", "te")},
        "centres": bins.centres,
        "table": spectra.read_spectra("table.txt").values,
        "cross": estimator.cross((pixels, skies[0]), (pixels, noisy)).values,
        "theory": estimator.bin_theory(cmb_spectra(sky)).values,
        "pseudo": estimator.pseudo_spectra(pixels, truth),
        "transfer": estimator.transfer.sum(axis=-1),
        "windows": estimator.bandpower_windows.sum(axis=-1),
        "plain": plain.estimate(pixels, truth).values,
        "disc": spectra.largest_disc(nside, pixels, centre=None).radius,
        "pixel window": spectra.pixel_window(nside, 20, pixels=pixels),
        "rms": rms,
        "delta": diagnostics.delta(rms, rms / 2),
        "share": diagnostics.improvement_share(rms, 3 * rms, rms / 2),
        "residual": diagnostics.residual_spectra(estimator, pixels, noisy, truth).values,
        "filter": diagnostics.filter_function(estimator, pixels, noisy, truth),
        "significance": diagnostics.detection_significance([s.ee for s in each], mean.ee),
    }


PARTS = (results, maps, noise, files_and_errors, simulations, monte_carlo, power_spectra)
