"""A few tiny observations of one patch, for the tests of coadds and of seasons."""

import numpy as np

import mpmap

NSIDE, SAMPLES, DETECTORS = 16, 300, 4


def scan(number, signal=None, spread=0.25, centre=(1.2, 1.0), **keys):
    """Random pointing about a place that moves with `number`. The signal is white noise."""
    random, shape = np.random.default_rng(number), (DETECTORS, SAMPLES)
    theta = centre[0] + spread * random.uniform(-1, 1, shape)
    phi = (centre[1] + 0.04 * number + spread * random.uniform(-1, 1, shape)) % (2 * np.pi)
    sigma = 1.0 + number % 3
    given = {
        "signal": random.normal(0, sigma, shape) if signal is None else signal(theta, phi),
        "psi": random.uniform(0, np.pi, shape),
        "sample_rate": 10.0,
        "noise": mpmap.OneOverF(sigma),
        "name": f"scan{number}",
        "start_time": 1.7e9 + 1e4 * number,
        "unit": "K_CMB",
        "coord": "C",
    }
    return mpmap.Observation(theta=theta, phi=phi, **given | keys)


def mapped(data, **options):
    grid = {} if {"car", "geometry"} & set(options) else {"nside": NSIDE}
    return mpmap.make_map(data, **grid | {"method": "bin", "clean": False} | options)


def assert_same(found, expected, rtol=1e-9):
    for name in ("pixels", "observed", "hits"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
    for name in ("maps", "covariance"):
        wanted = getattr(expected, name)
        np.testing.assert_allclose(getattr(found, name), wanted, 0, rtol * abs(wanted).max())
