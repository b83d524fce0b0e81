"""A small scan that is made and written without mpmap, and reading of results without it."""

import json

import h5py
import healpy as hp
import numpy as np

NSIDE, RATE, SAMPLES, SIGMA = 16, 10.0, 2000, 30.0
DETECTORS = ["a", "b", "c", "d"]
SKY = np.random.default_rng(0).normal(size=(3, 12 * NSIDE**2)) * [[300], [50], [50]]
BY_DETECTOR = ("signal", "theta", "phi", "psi", "flags", "detectors")
ATTRIBUTES = ("mpmap_observation", "sample_rate", "unit", "coord", "name", "start_time")


def small_scan(centre=(40, 20), drift=3.0, samples=SAMPLES):
    """Three observations of SKY (RING), as the contents of files. The signal is in whole uK."""
    return [_observation(number, centre, drift, samples) for number in range(3)]


def _observation(number, centre, drift, samples):
    random, t = np.random.default_rng(number + 1), np.arange(samples) / RATE
    rows = np.arange(len(DETECTORS))[:, None]
    x, y = 0.15 * np.sin(0.9 * t + rows), 0.15 * np.sin((0.13 + 0.1 * number) * t + 2 * rows)
    middle = hp.ang2vec(*centre, lonlat=True)
    east = hp.ang2vec(centre[0] + 90, 0, lonlat=True)
    vectors = middle + x[..., None] * east + y[..., None] * np.cross(middle, east)
    theta, phi = (angle.reshape(x.shape) for angle in hp.vec2ang(vectors.reshape(-1, 3)))
    psi = 7.1 * t + rows
    i, q, u = SKY[:, hp.ang2pix(NSIDE, theta, phi)]
    noise = SIGMA * random.normal(size=x.shape) + drift * random.normal(size=x.shape).cumsum(axis=1)
    return {
        "mpmap_observation": 1,
        "sample_rate": RATE,
        "unit": "uK",
        "coord": "C",
        "name": f"scan{number}",
        "start_time": 1000.0 * number,
        "detectors": np.array(DETECTORS, dtype=object),
        "signal": np.round(i + q * np.cos(2 * psi) + u * np.sin(2 * psi) + noise),
        "theta": theta,
        "phi": phi,
        "psi": psi,
        "flags": (random.random(x.shape) < 0.02).astype(np.uint8),
        "noise/sigma": SIGMA,
        "noise/f_knee": 0.15,
        "noise/alpha": 2.0,
    }


def write_scan(folder, observations, **storage):
    folder.mkdir(parents=True, exist_ok=True)
    for number, observation in enumerate(observations):
        with h5py.File(folder / f"{number}.h5", "w") as file:
            for key, value in observation.items():
                if key in ATTRIBUTES:
                    file.attrs[key] = value
                else:
                    file.create_dataset(key, data=value, **(storage if np.ndim(value) else {}))
    return folder


def with_rows(observation, rows):
    return observation | {key: observation[key][rows] for key in BY_DETECTOR}


def read(path, nest=False):
    """(columns, pixels), with NaN for UNSEEN."""
    maps = np.atleast_2d(hp.read_map(path, field=None, nest=nest, dtype=np.float64))
    return np.where(hp.mask_bad(maps), np.nan, maps)


def record(folder):
    return json.loads((folder / "run.json").read_text())


def without_monopole(maps):
    return np.vstack([maps[0] - np.nanmean(maps[0]), maps[1:]])


def rms(maps):
    return np.sqrt(np.nanmean(maps**2, axis=-1))


def error(maps, expected):
    """The largest difference over the rms of its Stokes map. The same pixels must be solved."""
    np.testing.assert_array_equal(np.isnan(maps), np.isnan(expected))
    return float(np.nanmax(np.abs(maps - expected) / rms(expected)[:, None]))


def difference(folder, other, name="map.fits"):
    return error(read(folder / name), read(other / name))


def assert_refused(done, *causes):
    """Exit status 2, and one message that names the causes."""
    assert done.returncode == 2, done.stderr
    (message,) = [line for line in done.stderr.splitlines() if not line.startswith("mapping ")]
    assert message.startswith("mpmap: ")
    assert all(cause in message for cause in causes), message
