"""Noise models: one detector's spectrum, and modes shared between detectors.

A spectrum is white noise of variance `sigma`^2 per sample plus a correlated part. `excess` gives
that part as power spectral density times sample rate, so that it adds to `sigma`^2.
"""

import functools
import math
import numbers
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np
import numpy.typing as npt

from mpmap._core.arrays import Array
from mpmap.errors import InputError

FEW_MODES = 4  # more shared modes mean an atmosphere, which has its own fit and preconditioner
TABLE_FLOOR = 1e-9  # the least correlated power of a TabulatedSpectrum, over its white variance


@runtime_checkable
class SpectrumModel(Protocol):
    """What your own class needs to serve as a noise spectrum, wherever a OneOverF can.

    The spectrum is S(f) = (sigma^2 + excess(f)) / rate. There is no need to inherit from this
    class. mpmap tabulates the object when the data are loaded, and does not keep it.

    Examples
    --------
    >>> import numpy as np, mpmap
    >>> class Line:
    ...     sigma = 2.0
    ...     def excess(self, frequency):
    ...         return 400 / (1 + ((frequency - 1.4) / 0.01) ** 2)
    >>> scan = mpmap.Observation(signal=[1.0, 3.0], pixels=[2, 2], sample_rate=10.0, noise=Line())
    >>> mpmap.make_map([scan], nside=1, method="bin").covariance
    array([[2.]])
    """

    @property
    def sigma(self) -> float:
        """The white noise of one sample, in the unit of the signal."""

    def excess(self, frequency: Array) -> Array:
        """The correlated PSD times the sample rate, with the shape of `frequency`.

        It must be finite and not negative at every frequency above 0 Hz, up to half the rate.
        """


@dataclass(frozen=True)
class OneOverF:
    """S(f) = sigma^2 / rate x (1 + (f_knee / f)^alpha), with frequencies in Hz.

    `sigma` is the white noise of one sample, in the unit of the signal. With `f_min` the spectrum
    levels off, as in TOAST: S(f) = sigma^2 / rate x (f^alpha + f_knee^alpha) / (f^alpha +
    f_min^alpha).

    Parameters
    ----------
    sigma : float
    f_knee : float, in Hz
    alpha : float, the slope
    f_min : float, in Hz

    Examples
    --------
    >>> import numpy as np, mpmap
    >>> noise = mpmap.OneOverF(sigma=2.0, f_knee=0.1, alpha=2.0)
    >>> noise.excess(np.array([0.1, 0.05]))  # equal to the white variance at the knee
    array([ 4., 16.])
    """

    sigma: float
    f_knee: float = 0.0
    alpha: float = 1.0
    f_min: float = 0.0

    def __post_init__(self) -> None:
        for name in ("sigma", "f_knee", "alpha", "f_min"):
            object.__setattr__(self, name, _level(name, getattr(self, name)))
        if not 1e-100 < self.sigma < 1e100:
            raise InputError(
                f"noise sigma must be above 0, within 1e-100 to 1e100, not {self.sigma}"
            )
        if self.alpha > 10 or max(self.f_knee, self.f_min) > 1e9:
            raise InputError("noise alpha must be at most 10, and its frequencies at most 1e9 Hz")

    def excess(self, frequency: Array) -> Array:
        """The correlated part at positive frequencies, as a variance per sample."""
        height = max(self.f_knee**self.alpha - self.f_min**self.alpha, 0.0)
        return self.sigma**2 * height / (frequency**self.alpha + self.f_min**self.alpha)

    def scaled(self, factor: float) -> "OneOverF":
        """The model of the signal times `factor`."""
        return replace(self, sigma=self.sigma * abs(factor))


@dataclass(frozen=True, eq=False)
class TabulatedSpectrum:
    """A spectrum from a table, interpolated as a power law between its rows.

    `frequency` (Hz) increases, and `psd` includes the white level, normalised so that the white
    variance of one sample is psd x `sample_rate`: half the usual one-sided density. `sigma`
    defaults to the level of the table's top octave. Below the table, the slope of its first
    decade continues.

    Parameters
    ----------
    frequency, psd : arrays of one length
    sample_rate : float, in Hz
    sigma : float, optional

    Examples
    --------
    >>> import mpmap
    >>> mpmap.TabulatedSpectrum([0.01, 1.0, 50.0], [9.0, 0.05, 0.04], sample_rate=100.0).sigma
    2.0
    """

    frequency: Array
    psd: Array
    sample_rate: float
    sigma: float = math.nan

    def __post_init__(self) -> None:
        frequency, psd = _table(self.frequency, self.psd)
        if _level("sample_rate", self.sample_rate) == 0:
            raise InputError("noise sample_rate must be above 0")
        sigma = self.sigma
        if sigma is None or (isinstance(sigma, float) and math.isnan(sigma)):
            sigma = math.sqrt(np.median(psd[frequency >= frequency[-1] / 2]) * self.sample_rate)
        object.__setattr__(self, "frequency", frequency)
        object.__setattr__(self, "psd", psd)
        object.__setattr__(self, "sigma", OneOverF(sigma).sigma)

    def excess(self, frequency: Array) -> Array:
        """The correlated part at positive frequencies, as a variance per sample."""
        (nodes, table, slope), wanted = self._logarithms, np.log(frequency)
        return np.exp(np.interp(wanted, nodes, table) + slope * np.minimum(wanted - nodes[0], 0))

    @functools.cached_property
    def _logarithms(self) -> tuple[Array, Array, float]:
        variance, nodes = self.sigma**2, np.log(self.frequency)
        # The floor keeps the logarithm finite where the table is at or below the white level.
        table = np.log(np.maximum(self.psd * self.sample_rate - variance, TABLE_FLOOR * variance))
        decade = min(nodes[0] + math.log(10), nodes[-1])
        slope = min((np.interp(decade, nodes, table) - table[0]) / (decade - nodes[0]), 0.0)
        return nodes, table, slope

    def scaled(self, factor: float) -> "TabulatedSpectrum":
        """The model of the signal times `factor`."""
        return replace(self, psd=self.psd * factor**2, sigma=self.sigma * abs(factor))


Spectrum = OneOverF | TabulatedSpectrum
"""What the solvers work with. `tabulation.py` turns any other SpectrumModel into one."""


@dataclass(frozen=True, eq=False)
class CorrelatedNoise:
    """Each detector's own noise plus k modes that the detectors share.

    Detector d sees mode j times `couplings[d, j]`, shape (detectors, k). Only the correlated part
    of a mode's spectrum counts: white noise is never shared. `detectors` is one spectrum for all,
    or one for each.

    Parameters
    ----------
    detectors : a spectrum, or a list of them
    couplings : real array (detectors, k)
    modes : a spectrum, or a list of k

    Examples
    --------
    >>> import numpy as np, mpmap
    >>> atmosphere = mpmap.OneOverF(1.0, f_knee=2.0, alpha=11 / 3)
    >>> noise = mpmap.CorrelatedNoise(mpmap.OneOverF(1.0), np.ones((16, 1)), atmosphere)
    """

    detectors: SpectrumModel | Sequence[SpectrumModel]
    couplings: npt.ArrayLike
    modes: SpectrumModel | Sequence[SpectrumModel]


@dataclass(frozen=True)
class DetectorNoise:
    """One detector's row of a noise model: its own spectrum and its couplings to the modes."""

    own: Spectrum
    couplings: tuple[float, ...] = ()
    modes: tuple[Spectrum, ...] = ()

    @property
    def sigma(self) -> float:
        return self.own.sigma

    @property
    def has_many_modes(self) -> bool:
        return len(self.modes) > FEW_MODES

    def excess(self, frequency: Array) -> Array:
        """The correlated power that the detector sees, its own and that of the modes."""
        total = self.own.excess(frequency)
        for coupling, mode in zip(self.couplings, self.modes, strict=True):
            total += coupling**2 * mode.excess(frequency)
        return total

    def scaled(self, factor: float) -> "DetectorNoise":
        """The model of the signal times `factor`."""
        if factor == 1:
            return self
        couplings = tuple(coupling * factor for coupling in self.couplings)
        return DetectorNoise(self.own.scaled(factor), couplings, self.modes)


NoiseModel = SpectrumModel | Sequence[SpectrumModel] | CorrelatedNoise


def per_detector(model: NoiseModel, detectors: int) -> list[DetectorNoise]:
    """A model of built-in spectra, as one row for each detector."""
    if not isinstance(model, CorrelatedNoise):
        return [DetectorNoise(own) for own in _spectra(model, detectors, "detectors")]
    try:
        if np.iscomplexobj(model.couplings):
            raise TypeError
        couplings = np.array(model.couplings, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("noise couplings must be an array of real numbers") from None
    if couplings.ndim == 1:
        couplings = couplings[:, None]
    if couplings.ndim != 2 or len(couplings) != detectors or not np.isfinite(couplings).all():
        raise InputError(
            f"noise couplings must be finite and of shape ({detectors}, modes), "
            f"not {couplings.shape}"
        )
    modes = tuple(_spectra(model.modes, couplings.shape[1], "modes"))
    own = _spectra(model.detectors, detectors, "detectors")
    return [DetectorNoise(o, tuple(c), modes) for o, c in zip(own, couplings.tolist(), strict=True)]


def scaled_rows(rows: Sequence[DetectorNoise], factor: float) -> tuple[DetectorNoise, ...]:
    """The rows of the signal times `factor`. Equal rows go on sharing their table."""
    return tuple(map(functools.cache(lambda row: row.scaled(factor)), rows))


def _spectra(given: object, count: int, what: str) -> list[Spectrum]:
    if isinstance(given, Spectrum):
        return [given] * count
    if (
        not isinstance(given, Collection)
        or getattr(given, "ndim", 1) == 0  # such an array cannot be iterated
        or not all(isinstance(item, Spectrum) for item in given)
    ):
        raise InputError(
            "noise must be a OneOverF, a TabulatedSpectrum or another object with sigma and "
            "excess(frequency), or a list of them"
        )
    if len(given) != count:
        raise InputError(f"noise has {len(given)} spectra for {count} {what}")
    return list(given)


def _level(name: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"noise {name} must be a finite number and not negative, not {value!r}")
    return float(value)


def _table(frequency: npt.ArrayLike, psd: npt.ArrayLike) -> tuple[Array, Array]:
    """The rows at positive frequency, checked and copied."""
    try:
        if np.iscomplexobj(frequency) or np.iscomplexobj(psd):
            raise TypeError
        table = np.array([frequency, psd], dtype=np.float64)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != 2:
        raise InputError(
            "a spectrum's frequency and psd must be real numbers, in rows of one length"
        )
    if not (np.diff(table[0]) > 0).all() or (table[0] < 0).any():
        raise InputError("a spectrum's frequencies must increase and not be negative")
    table = table[:, table[0] > 0]
    if table.shape[1] < 2 or not np.isfinite(table).all() or (table[1] <= 0).any():
        raise InputError("a spectrum needs two or more frequencies, with finite power above 0")
    return table[0], table[1]


def mean_excess(spectrum: Spectrum, edges: Array) -> Array:
    """The correlated part's mean between positive `edges` in Hz, however narrow its lines."""
    points = edges
    if isinstance(spectrum, TabulatedSpectrum):
        rows = spectrum.frequency
        points = np.union1d(edges, rows[(rows > edges[0]) & (rows < edges[-1])])
    areas = spectrum.excess(np.sqrt(points[:-1] * points[1:])) * np.diff(points)
    return np.add.reduceat(areas, np.searchsorted(points, edges[:-1])) / np.diff(edges)
