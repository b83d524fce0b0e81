"""A tiny map-making problem, and its solutions by dense algebra that shares no code with mpmap."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.fft
import scipy.linalg

import mpmap

RATE, NSIDE, RCOND = 10.0, 2, 1e-3
DEGENERATE = 47
OWN = [(1.0, 0.3, 1.9), (1.7, 0.1, 1.0), (0.6, 0.5, 1.4), (1.2, 0.2, 2.0), (0.9, 0.05, 1.2)]
MODES = [(1.0, 1.0, 1.9), (1.0, 0.3, 1.1)]


@dataclass(frozen=True)
class Scan:
    name: str
    signal: np.ndarray
    pixels: np.ndarray
    weights: np.ndarray
    flags: np.ndarray
    azimuth: np.ndarray
    hwp_angle: np.ndarray
    couplings: np.ndarray

    def observation(self, rows=slice(None), correlated=False, **changes):
        rows = np.arange(len(self.signal))[rows]
        noise = [mpmap.OneOverF(*OWN[row]) for row in rows]
        if correlated:
            modes = [mpmap.OneOverF(*mode) for mode in MODES]
            noise = mpmap.CorrelatedNoise(noise, self.couplings[rows], modes)
        arrays = {key: getattr(self, key)[rows] for key in ("signal", "pixels", "weights", "flags")}
        fields = {
            **arrays,
            "sample_rate": RATE,
            "noise": noise,
            "name": self.name,
            "start_time": 1000.0 * int(self.name),
            "detectors": [f"d{row}" for row in rows],
            "azimuth": self.azimuth,
            "hwp_angle": self.hwp_angle,
        }
        return mpmap.Observation(**(fields | changes))


@dataclass(frozen=True)
class Problem:
    scans: list
    sky: np.ndarray = field(repr=False)

    def observations(self, **options):
        return [scan.observation(**options) for scan in self.scans]

    def share(self, comm, by="detector", **options):
        """What one rank holds. Some ranks hold nothing, and the others unequal amounts."""
        if by == "time":
            return self.observations(**options)[comm.rank :: comm.size]
        held = [np.array_split(range(len(s.signal)), comm.size)[comm.rank] for s in self.scans]
        return [s.observation(rows, **options) for s, rows in zip(self.scans, held) if len(rows)]

    def with_signal(self, function):
        return replace(self, scans=[replace(s, signal=function(s)) for s in self.scans])

    def noiseless(self):
        return self.with_signal(
            lambda s: np.einsum("dtc,cdt->dt", s.weights, self.sky[:, s.pixels])
        )


def tiny(seed=0, shapes=((3, 137), (4, 84)), flagged=0.1):
    """Unequal detectors, flags, a whole flagged baseline, short last ones, a degenerate pixel."""
    random = np.random.default_rng(seed)
    sky, scans = random.normal(size=(3, 48)) * [[5], [1], [1]], []
    for number, (d, n) in enumerate(shapes):
        pixels = np.repeat(random.integers(0, 9, (d, n // 3 + 1)), 3, axis=1)[:, :n]
        psi = random.uniform(0, np.pi, (d, n))
        pixels[0, 5:8], psi[0, 5:8] = DEGENERATE, 0.3
        pixels[-1, 11:12] = -1
        efficiency = np.linspace(1, 0.7, d)[:, None]
        weights = np.stack([psi * 0 + 1, *(efficiency * f(2 * psi) for f in (np.cos, np.sin))], -1)
        flags = random.random((d, n)) < flagged
        flags[-1, 20:40] |= flagged > 0
        flags[0, 5:8] = False
        noise = random.normal(size=(d, n)) + 0.3 * random.normal(size=(d, n)).cumsum(axis=1)
        signal = np.einsum("dtc,cdt->dt", weights, sky[:, pixels]) + noise
        azimuth, plate = 0.3 * np.sin(0.37 * np.arange(n)) % (2 * np.pi), 0.83 * np.arange(n)
        couplings = random.normal([1, 0], 0.5, (d, 2))
        scans.append(Scan(str(number), signal, pixels, weights, flags, azimuth, plate, couplings))
    return Problem(scans, sky)


def excess(model, frequency):
    sigma, knee, alpha = model
    return sigma**2 * (knee / frequency) ** alpha


def offset_power(model, frequency, length):
    """The alias sum, by brute force, and by an integral over its tail, which is a power law."""
    period, most = length / RATE, 500
    frequency = np.asarray(frequency)[:, None]
    aliases = np.abs(frequency + np.arange(-most, most + 1) / period)
    terms = excess(model, aliases) * np.sinc(aliases * period) ** 2
    edges = (most + 0.5) / period + frequency * [-1, 1]
    at_edges = (
        excess(model, edges) * (np.sin(np.pi * frequency * period) / (np.pi * edges * period)) ** 2
    )
    tails = at_edges * edges * period / (1 + model[2])
    return (terms.sum(axis=1) + tails.sum(axis=1)) / length


def eigenvectors(n, periodic):
    """Rows that diagonalise stationary noise, and their cycles per element, without the mean."""
    if periodic:
        return scipy.linalg.dft(n, "sqrtn")[1:], np.abs(np.fft.fftfreq(n))[1:]
    return scipy.fft.dct(np.eye(n), norm="ortho", axis=0)[1:], np.arange(1, n) / (2 * n)


def precision(scan, n, length, correlated, periodic):
    """The inverse covariance of a scan's n offsets of `length`, or of its samples if that is 0."""
    vectors, cycles = eigenvectors(n, periodic)
    frequency = cycles * RATE / max(length, 1)

    def power(model, white):
        if length:
            return offset_power(model, frequency, length)
        return excess(model, frequency) + white * model[0] ** 2

    d = len(scan.signal)
    covariance = np.zeros((n - 1, d, d))
    covariance[:, range(d), range(d)] = np.transpose([power(own, 1) for own in OWN[:d]])
    for coupling, mode in zip(scan.couplings.T, MODES if correlated else []):
        covariance += power(mode, 0)[:, None, None] * np.outer(coupling, coupling)
    inverse = np.linalg.inv(covariance)
    blocks = np.einsum("fi,fde,fj->diej", vectors.conj(), inverse, vectors, optimize=True)
    return blocks.real.reshape(d * n, d * n)


class Dense:
    """The matrices of a problem. Rows of flagged samples and of cut pixels are zero in P and W."""

    sky_prior = 0.0

    def __init__(self, problem, stokes="IQU", hidden=()):
        self.scans, self.stokes = problem.scans, stokes
        pixels, flags, self.d = (self.flat(key) for key in ("pixels", "flags", "signal"))
        weights = np.vstack([s.weights.reshape(-1, 3) for s in self.scans])
        weights = weights[:, ["IQU".index(name) for name in stokes]]
        self.variance = np.concatenate(
            [
                np.full(len(row), OWN[d][0] ** 2)
                for s in self.scans
                for d, row in enumerate(s.signal)
            ]
        )
        usable = ~flags & (pixels >= 0) & ~np.isin(pixels, hidden)
        self.observed, self.hits = np.unique(pixels[usable], return_counts=True)
        columns = [weights * (usable & (pixels == p))[:, None] for p in self.observed]
        spectra = [np.linalg.eigvalsh(c.T @ (c / self.variance[:, None])) for c in columns]
        self.rcond = np.array([values[0] / values[-1] for values in spectra])
        self.pixels = self.observed[self.rcond >= RCOND]
        self.good = usable & np.isin(pixels, self.pixels)
        self.P = np.hstack([c for c, r in zip(columns, self.rcond) if r >= RCOND])
        self.W = np.diag(self.good / self.variance)
        self.d = np.where(self.good, self.d, 0.0)
        self.covariance = np.linalg.inv(self.P.T @ self.W @ self.P)

    def flat(self, key):
        return np.concatenate([getattr(scan, key).ravel() for scan in self.scans])

    def shaped(self, vector, centred=True):
        maps = vector.reshape(len(self.pixels), -1).T.copy()
        if centred and "I" in self.stokes:
            maps[0] -= maps[0].mean()
        return maps

    def bin(self, samples=None, centred=False):
        samples = self.d if samples is None else samples
        return self.shaped(self.covariance @ self.P.T @ self.W @ samples, centred)

    def per_stream(self, function):
        """The block-diagonal matrix of `function(scan, row)`."""
        blocks = [function(scan, row) for scan in self.scans for row in range(len(scan.signal))]
        return scipy.linalg.block_diag(*blocks)

    def offsets(self, length, functions=None):
        functions = np.ones((length, 1)) if functions is None else functions

        def block(scan, row):
            n = scan.signal.shape[1]
            return np.kron(np.eye(-(-n // length)), functions)[:n]

        return self.per_stream(block)

    def prior(self, length, correlated=False, periodic=False):
        counts = [-(-scan.signal.shape[1] // length) for scan in self.scans]
        blocks = [precision(s, n, length, correlated, periodic) for s, n in zip(self.scans, counts)]
        return scipy.linalg.block_diag(*blocks)

    def system(self, F, prior=None):
        WZ = self.W - self.W @ self.P @ self.covariance @ self.P.T @ self.W
        A = F.T @ WZ @ F
        if prior is not None:
            A[: len(prior), : len(prior)] += prior
        return A, F.T @ WZ @ self.d

    def amplitudes(self, F, prior=None):
        return np.linalg.lstsq(*self.system(F, prior), rcond=1e-12)[0]

    def destripe(self, F, prior=None):
        return self.bin(self.d - F @ self.amplitudes(F, prior), centred=True)

    def likelihood(self, correlated=False, periodic=False):
        """Generalised least squares on the good samples, whose covariance is the marginal one."""
        blocks = [precision(s, s.signal.shape[1], 0, correlated, periodic) for s in self.scans]
        inverse, good = scipy.linalg.block_diag(*blocks), self.good
        cross = inverse[good][:, ~good]
        marginal = inverse[good][:, good] - cross @ np.linalg.solve(
            inverse[~good][:, ~good], cross.T
        )
        P = self.P[good]
        solution = np.linalg.lstsq(
            P.T @ marginal @ P + self.sky_prior, P.T @ marginal @ self.d[good], rcond=1e-12
        )
        return self.shaped(solution[0])


def error(maps, expected):
    """The largest difference, over the rms of what was expected."""
    return np.abs(maps - expected).max() / np.sqrt(np.mean(expected**2))


def template_columns(scan, row):
    """Three bins of azimuth and two harmonics of the HWP, for one stream."""
    azimuth = np.angle(np.exp(1j * scan.azimuth))
    seen = azimuth[~scan.flags[row]]
    bins = np.digitize(azimuth, np.linspace(seen.min(), seen.max(), 4)[1:-1])
    waves = [f(n * scan.hwp_angle) for n in (1, 3) for f in (np.sin, np.cos)]
    return np.column_stack([np.eye(3)[bins], *waves])
