"""Two crossing rasters over a known sky, with white noise of 1 and any other."""

import healpy
import numpy as np

import mpmap

NSIDE, RATE = 64, 40.0
SKY = np.random.default_rng(11).normal(size=(3, 12 * NSIDE**2)) * [[2.0], [0.4], [0.4]]
OWN = mpmap.OneOverF(1.0, 0.1, 1.5)


def drawn(random, shape, excess):
    """Noise of that spectrum, cut from a longer stretch so that it does not wrap around."""
    n = 3 * shape[-1]
    amplitude = np.sqrt([0, *excess(np.fft.rfftfreq(n, 1 / RATE)[1:])])
    white = np.fft.rfft(random.normal(size=(*shape[:-1], n)))
    return np.fft.irfft(white * amplitude, n)[..., : shape[-1]]


def rasters(change=None, n=8000, detectors=4, hwp=True, sky=SKY, seed=0, **fields):
    """`change(keys, random)` may edit the keywords of each observation."""
    random, time, made = np.random.default_rng(seed), np.arange(n) / RATE, []
    sweep, climb = 0.2 * np.abs(time / 4.3 % 2 - 1) - 0.1, np.linspace(-0.1, 0.1, n)
    pair, second = np.divmod(np.arange(detectors)[:, None], 2)
    for number, (x, y) in enumerate([(sweep, climb), (climb, sweep)]):
        theta, phi = 1.4 + y + 0.009 * (pair % 4), 2.0 + x + 0.005 * (pair % 5)
        psi = np.pi / 2 * second + np.pi / 4 * pair + 0.3 * number + 0 * theta
        keys = {"theta": theta, "phi": phi, "psi": psi % np.pi, "name": f"raster{number}"}
        keys |= {"sample_rate": RATE, "start_time": 1e4 * number}
        if hwp:
            keys["hwp_angle"] = 2 * np.pi * (1.7 * time % 1)
        chi = psi + 2 * keys.get("hwp_angle", 0)
        i, q, u = sky[:, healpy.ang2pix(NSIDE, theta, phi, nest=True)]
        noise = random.normal(size=theta.shape) + drawn(random, theta.shape, OWN.excess)
        keys |= {"signal": i + q * np.cos(2 * chi) + u * np.sin(2 * chi) + noise} | fields
        if change:
            change(keys, random)
        made.append(mpmap.Observation(**keys))
    return made


def covered(result):
    """Which of the solved pixels are well observed."""
    hits = result.hits[np.isin(result.observed, result.pixels)]
    return hits > np.median(hits) / 2


def scatter(result, sky=SKY, where=True):
    """Of I, Q and U about the sky, in well-observed pixels."""
    return (result.maps - sky[:, result.pixels])[:, covered(result) & where].std(axis=1)
