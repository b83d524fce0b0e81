"""A small array with gain errors, made without mpmap."""

from dataclasses import dataclass, replace

import healpy as hp
import numpy as np

import mpmap

NSIDE, RATE = 32, 10.0
OWN, AIR = mpmap.OneOverF(1.0, 0.02, 2.0), mpmap.OneOverF(1.0, 1.0, 2.0)


@dataclass(frozen=True)
class Scene:
    perfect: list
    gains: np.ndarray
    """(observations, detectors), with a mean of 1."""
    sky: np.ndarray

    @property
    def spoilt(self):
        pairs = zip(self.perfect, self.gains)
        return [replace(one, signal=one.signal * gains[:, None]) for one, gains in pairs]

    def error(self, result):
        """The rms of I, Q and U together."""
        left = result.maps - self.sky[:, result.pixels]
        left[0] -= left[0].mean()
        return left.std()


def scene(seed=0, sky=1000.0, air=True, scatter=0.1, shape=(3, 8, 3000), couplings=0.0):
    """Orthogonal pairs with a HWP. `sky` is in white sigmas; `couplings` is the air's scatter."""
    random, (scans, detectors, samples) = np.random.default_rng(seed), shape
    maps = sky * random.normal(size=(3, 12 * NSIDE**2)) * [[1], [0.1], [0.1]]
    t, rows = np.arange(samples) / RATE, np.arange(detectors)[:, None]
    seen_air = air * np.exp(couplings * random.normal(size=(detectors, 1)))
    perfect = []
    for number in range(scans):
        theta = 1.2 + 0.1 * np.sin(0.5 * t + number) + 0.03 * np.cos(2.1 * (rows // 2))
        phi = 1 + 0.1 * np.sin((0.07 + 0.04 * number) * t) + 0.03 * np.sin(2.1 * (rows // 2))
        psi, plate = np.pi / 2 * rows + np.pi / 4 * (rows // 2) + 0 * t, 3.7 * t
        i, q, u = maps[:, hp.ang2pix(NSIDE, theta, phi, nest=True)]
        signal = i + q * np.cos(2 * psi + 4 * plate) + u * np.sin(2 * psi + 4 * plate)
        signal += random.normal(size=theta.shape) + _walk(random, theta.shape, OWN)
        signal += seen_air * _walk(random, samples, AIR)
        perfect.append(
            mpmap.Observation(
                signal=signal, theta=theta, phi=phi, psi=psi, hwp_angle=plate, sample_rate=RATE,
                flags=random.random(theta.shape) < 0.01, name=f"scan {number}",
                start_time=1000.0 * number, detectors=[f"d{row}" for row in range(detectors)],
                noise=mpmap.CorrelatedNoise(OWN, seen_air, [AIR]) if air else OWN,
            )
        )  # fmt: skip
    gains = np.exp(scatter * random.normal(size=(scans, detectors)))
    return Scene(perfect, gains / gains.mean(), maps)


def _walk(random, shape, model):
    return 2 * np.pi * model.f_knee / RATE * random.normal(size=shape).cumsum(axis=-1)


def make_map(observations, **options):
    """The scenes' skies are constant within pixels."""
    named = {"method": "destripe", "baseline": 1.0, "prior": "detector", "subpixel": "none"}
    return mpmap.make_map(observations, NSIDE, **named | options)


def column(result, name, shape):
    return np.array([getattr(row, name) for row in result.gains], float).reshape(shape)


def fitted(observations, **options):
    """The gains and errors (observations, detectors), and the set of their sources."""
    result = make_map(observations, gains="fit", **{"method": "bin", "clean": False} | options)
    shape = len({row.start for row in result.gains}), -1
    sources = {row.source for row in result.gains}
    return column(result, "gain", shape), column(result, "error", shape), sources


def relative(gains):
    return gains / gains.mean(axis=1, keepdims=True)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
