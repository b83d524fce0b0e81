"""Small scenes of several kinds for `benchmarks.audit`, and faults to put into them.

A scene is made with NumPy, healpy and ducc alone. Its sky is smooth, and its unit is uK.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import healpy as hp
import numpy as np
from ducc0.sht import synthesis_general

import mpmap
from mpmap._core.arrays import Array

KINDS = ("raster", "raster, no HWP", "sources", "unequal", "ground", "ground, no HWP", "satellite")
DETECTORS, SCANS = 8, 4


@dataclass
class Scan:
    """A fault changes the true angles or the parts of the signal, and not the `stored` keywords."""

    stored: dict[str, Any]
    theta: Array
    phi: Array
    chi: Array
    noise: Array
    gain: Array = field(default_factory=lambda: np.ones((DETECTORS, 1)))
    efficiency: Array = field(default_factory=lambda: np.ones((DETECTORS, 1)))


@dataclass
class Scene:
    nside: int
    scans: list[Scan]
    sky: Callable[[Array, Array], Array]

    def observations(self) -> list[mpmap.Observation]:
        made = []
        for scan in self.scans:
            i, q, u = self.sky(scan.theta, scan.phi)
            polarised = q * np.cos(2 * scan.chi) + u * np.sin(2 * scan.chi)
            signal = scan.gain * (i + scan.efficiency * polarised) + scan.noise
            made.append(mpmap.Observation(signal=signal, **scan.stored))
        return made


def scene(kind: str, seed: int, samples: int = 6000) -> Scene:
    random = np.random.default_rng([seed, KINDS.index(kind)])
    nside = 8 if kind == "satellite" else 64
    sky = _sky(kind, nside, random)
    scans = [_scan(kind, number, samples, random) for number in range(SCANS)]
    return Scene(nside, scans, sky)


def _sky(kind: str, nside: int, random: np.random.Generator) -> Callable[[Array, Array], Array]:
    ell = np.arange((lmax := 2 * nside) + 1.0)
    shape = hp.gauss_beam(2.5 * hp.nside2resol(nside), lmax) * (ell > 1) / np.maximum(ell, 1)
    draws = random.normal(size=(3, hp.Alm.getsize(lmax), 2)) @ [1, 1j]
    sizes = 10 ** random.uniform(1, 2) * np.array([1.0, 0.15, 0.1])
    alm = np.array([hp.almxfl(one, size * shape) for one, size in zip(draws, sizes, strict=True)])
    places = hp.ang2vec(*(np.array([[1.5], [1.0]]) + random.uniform(-0.1, 0.1, (2, 4))))
    peaks = 10 ** random.uniform(2, 3.5, 4) * (kind == "sources")

    def at(theta: Array, phi: Array) -> Array:
        where = np.column_stack([theta.ravel(), phi.ravel() % (2 * np.pi)])
        parts = [
            synthesis_general(alm=a, spin=spin, lmax=lmax, loc=where, epsilon=1e-6)
            for a, spin in ((alm[:1], 0), (alm[1:], 2))
        ]
        stokes, directions = np.concatenate(parts), hp.ang2vec(*where.T)
        stokes[0] += np.exp((directions @ places.T - 1) / np.radians(0.4) ** 2) @ peaks
        if kind == "satellite":  # the solar dipole, and a Galaxy
            galaxy = 1000 * np.exp(-((directions @ [0.6, 0.0, 0.8] / 0.15) ** 2))
            stokes += np.outer([1.0, 0.03, 0.0], galaxy)
            stokes[0] += 3362 * directions @ [0.0, 0.8, 0.6]
        return stokes.reshape(3, *theta.shape)

    return at


def _scan(kind: str, number: int, samples: int, random: np.random.Generator) -> Scan:
    rate = 20.0 / (4 if kind == "unequal" and number % 2 else 1)
    sigma = 10.0 / (30 if kind == "unequal" and number == 1 else 1)
    time, row = np.arange(samples) / rate, np.arange(DETECTORS)[:, None]
    sweep = 2 * np.abs(time * rate / random.uniform(140, 200) % 2 - 1) - 1
    stored: dict[str, Any] = {"sample_rate": rate, "name": f"scan{number}", "unit": "uK_CMB"}
    stored |= {"start_time": 1e4 * number, "detectors": [f"d{k}" for k in range(DETECTORS)]}
    if kind == "satellite":
        theta, phi, turn = _spin(time / time[-1] / SCANS + number / SCANS, row // 2)
    else:
        angle, slow = 0.9 * number, np.linspace(-1, 1, samples)
        x, y = 0.13 * sweep + 0.012 * (row // 2 % 2), 0.13 * slow + 0.012 * (row // 4)
        theta = 1.5 + x * np.cos(angle) - y * np.sin(angle)
        phi, turn = 1.0 + x * np.sin(angle) + y * np.cos(angle), angle + 0 * x
    psi = turn + np.radians(90 * (row % 2) + 45 * (row // 2))
    plate = 0.0 * time if "no HWP" in kind or kind == "satellite" else 0.43 * time * rate
    stored |= {"theta": theta, "phi": phi, "psi": psi} | ({"hwp_angle": plate} if plate[1] else {})
    noise = sigma * (random.normal(size=theta.shape) + _drift(random, theta.shape, 0.003, 1.5))
    if kind.startswith("ground"):
        stored["azimuth"] = 1 + 0.13 * sweep
        noise += sigma * _turbulence(random, x + 0.004 * time, 0.012 * (row // 4) + 0.002 * time)
    elif random.random() < 0.5:
        stored["noise"] = mpmap.OneOverF(sigma, 0.003 * rate, 1.5)
    return Scan(stored, theta, phi, psi + 2 * plate, noise)


def _spin(year: Array, horn: Array) -> tuple[Array, Array, Array]:
    """The colatitude, longitude and position angle of horns on a spinning, precessing satellite."""
    from scipy.spatial.transform import Rotation

    def about(axis: str, angles: Any) -> Any:
        return Rotation.from_euler(axis, np.reshape(angles, (-1, 1)))

    turns = 2 * np.pi * year
    axis = about("z", turns) * about("y", np.pi / 2) * about("z", 37 * turns) * about("y", 0.8)
    spun, found = axis * about("z", 211 * turns), []
    for offset in horn.ravel():
        phi, theta, psi = (spun * about("y", 0.87 + 0.02 * offset)).as_euler("ZYZ").T
        found.append([theta, phi, psi])
    theta, phi, psi = np.array(found).swapaxes(0, 1)
    return theta, phi, psi


def _drift(random: np.random.Generator, shape: tuple[int, ...], knee: float, alpha: float) -> Array:
    """With a `knee` in cycles a sample, for a white level of 1."""
    cycles = np.maximum(np.fft.rfftfreq(2 * shape[-1]), 0.25 / shape[-1])
    white = np.fft.rfft(random.normal(size=(*shape[:-1], 2 * shape[-1])))
    return np.fft.irfft(white * (knee / cycles) ** (alpha / 2))[..., : shape[-1]]


def _turbulence(random: np.random.Generator, x: Array, y: Array) -> Array:
    """A frozen Kolmogorov screen at angles `x` and `y`, as a sum of waves."""
    found = np.zeros(x.shape)
    for k in np.geomspace(2, 150, 60):
        way, phase = random.uniform(0, 2 * np.pi, 2)
        found += 20 * k ** (-5 / 6) * np.cos(k * (x * np.cos(way) + y * np.sin(way)) + phase)
    return found


def inject(made: Scene, fault: str, random: np.random.Generator) -> tuple[set[str], str]:
    """The causes that would be right, and the name of the faulty detector or observation."""
    is_detector, sign = random.random() < 0.5, random.choice([-1.0, 1.0])
    is_detector &= fault not in ("hwp", "scan", "sidelobe")
    which = int(random.integers(DETECTORS if is_detector else SCANS))
    rows = slice(which, which + 1) if is_detector else slice(None)
    for scan in made.scans if is_detector else [made.scans[which]]:
        _FAULTS[fault](scan, rows, sign * random.uniform(1, 2), hp.nside2resol(made.nside))
    causes = {"sidelobe": {"unexplained"}}.get(fault, {fault})
    return causes, f"d{which}" if is_detector else f"scan{which}"


def _gain(scan: Scan, rows: slice, size: float, pixel: float) -> None:
    scan.gain[rows] *= 1 + 0.15 * size


def _efficiency(scan: Scan, rows: slice, size: float, pixel: float) -> None:
    scan.efficiency[rows] *= 1 - 0.45 * abs(size)


def _angle(scan: Scan, rows: slice, size: float, pixel: float) -> None:
    scan.chi[rows] += np.radians(15 * size)


def _lag(scan: Scan, rows: slice, size: float, pixel: float) -> None:
    scan.theta, scan.phi = scan.theta.copy(), scan.phi.copy()
    for angles in (scan.theta, scan.phi, scan.chi):
        angles[rows] = np.roll(angles[rows], round(2 * size), axis=1)


def _pointing(scan: Scan, rows: slice, size: float, pixel: float) -> None:
    psi, scan.theta, scan.phi = scan.stored["psi"], scan.theta.copy(), scan.phi.copy()
    along = psi[rows] if rows.start is not None else psi[:1]
    scan.phi[rows] += 0.4 * pixel * size * np.sin(along) / np.sin(scan.theta[rows])
    scan.theta[rows] = np.abs(scan.theta[rows] + 0.4 * pixel * size * np.cos(along)).clip(max=np.pi)


def _hwp(scan: Scan, rows: slice, size: float, pixel: float) -> None:
    scan.noise += 10 * size * np.cos(4 * scan.stored["hwp_angle"] + np.arange(DETECTORS)[:, None])


def _pickup(scan: Scan, rows: slice, size: float, pixel: float) -> None:
    across = scan.stored.get("azimuth")
    if across is None:  # a kick after each turn
        step = np.diff(scan.theta[0], prepend=scan.theta[0, 0])
        turns = np.abs(np.diff(np.sign(step - step.mean()), prepend=0)) > 1
        scan.noise += 30 * size * np.convolve(turns, np.exp(-np.arange(60) / 15))[: len(step)]
    else:
        scan.noise += 60 * size * np.sin(45 * across)


def _sidelobe(scan: Scan, rows: slice, size: float, pixel: float) -> None:
    """A pattern on the sky that only this scan sees."""
    scan.noise += 15 * size * np.sin(scan.theta / pixel) * np.sin(1.3 * scan.phi / pixel)


_FAULTS = {
    "gain": _gain,
    "efficiency": _efficiency,
    "angle": _angle,
    "lag": _lag,
    "pointing": _pointing,
    "hwp": _hwp,
    "scan": _pickup,
    "sidelobe": _sidelobe,
}
FAULTS = tuple(_FAULTS)
