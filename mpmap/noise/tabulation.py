"""Turning a user's own spectrum into a table.

The solvers evaluate spectra in threads and between collective calls, where an exception on one rank
would leave the others waiting. They also hash and store them. A user's object is therefore only
called here, where the ranks can fail together, and the rest of mpmap sees a table.
"""

import contextlib
import math
import numbers
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.noise.models import TABLE_FLOOR, CorrelatedNoise, OneOverF, Spectrum, TabulatedSpectrum

_TOLERANCE = 1e-6  # relative error of the table's correlated PSD, wherever the model was evaluated
_POINTS_A_DECADE = 1000  # enough to follow a knee to about that tolerance
_LOWEST = 1e-3  # cycles in the whole observation; below that, the table continues as a power law
_MOST_EVEN_POINTS = 2**18  # limits the cost for long observations
_ALIASES = np.geomspace(0.5, 1e4, 400)[1:]  # in sample rates: as far as `offsets.py` sums them


@dataclass(frozen=True, eq=False)
class UserSpectrum(TabulatedSpectrum):
    """A table that was made from a user's object."""


class Tabulator:
    """Makes tables for observations of one sample rate and up to so many samples.

    An object that serves several detectors is tabulated once, and they share the table.
    """

    def __init__(self, sample_rate: float, samples: int) -> None:
        self._rate, self._samples = sample_rate, max(samples, 2)
        # By identity, since the objects need not be hashable. Holding them keeps their ids unique.
        self._tables: dict[tuple[int, bool], tuple[Any, Spectrum]] = {}

    def model(self, given: Any) -> Any:
        """`given` with a table in place of each user's spectrum, for `per_detector` to check."""
        if not isinstance(given, CorrelatedNoise):
            return self._each(given, is_mode=False)
        own, modes = self._each(given.detectors, False), self._each(given.modes, True)
        return CorrelatedNoise(own, given.couplings, modes)

    def _each(self, given: Any, is_mode: bool) -> Any:
        if is_spectrum(given) or not is_list(given):
            return self._one(given, is_mode)
        return [self._one(item, is_mode) for item in given]

    def _one(self, given: Any, is_mode: bool) -> Any:
        if not is_spectrum(given) or _is_built_in(given):
            return given
        if (key := (id(given), is_mode)) not in self._tables:
            self._tables[key] = given, self._table(given, is_mode)
        return self._tables[key][1]

    def _table(self, given: Any, is_mode: bool) -> Spectrum:
        frequency = self._frequencies()
        sigma, excess = evaluated(given, frequency)
        # The prior on offsets sums aliases from beyond the Nyquist frequency. A model that is not
        # defined there keeps its last value, as any table does.
        with contextlib.suppress(InputError):
            aliases = self._rate * _ALIASES
            excess = np.append(excess, evaluated(given, aliases)[1])
            frequency = np.append(frequency, aliases)
        if not excess.any():
            return OneOverF(sigma)
        if is_mode:
            # A mode's white level is never used, but a high one would raise the table's floor.
            sigma = max(min(sigma, math.sqrt(np.median(excess[excess > 0]))), 1e-90)
        rows = _needed_rows(np.log(frequency), np.log(np.maximum(excess, TABLE_FLOOR * sigma**2)))
        psd = (sigma**2 + excess[rows]) / self._rate
        return UserSpectrum(frequency[rows], psd, self._rate, sigma)

    def _frequencies(self) -> Array:
        """Logarithmic steps for the slopes, then even ones for any line that the data resolve."""
        lowest, nyquist = _LOWEST * self._rate / self._samples, self._rate / 2
        count = math.ceil(_POINTS_A_DECADE * math.log10(nyquist / lowest))
        logarithmic = np.geomspace(lowest, nyquist, count)
        even = np.linspace(0, nyquist, min(self._samples, _MOST_EVEN_POINTS) + 1)
        if not (coarser := np.diff(logarithmic, prepend=lowest) > even[1]).any():
            return logarithmic
        logarithmic = logarithmic[~coarser]
        return np.concatenate([logarithmic, even[even > logarithmic[-1] + even[1] / 2]])


def is_spectrum(given: object) -> bool:
    """Whether `given` is meant as a SpectrumModel. `evaluated` says what it lacks."""
    # `dir` comes first since it does not run a property, which might raise.
    return "excess" in dir(given) or hasattr(given, "excess")


def is_list(given: object) -> bool:
    """Whether `given` can hold a spectrum for each detector."""
    if isinstance(given, np.ndarray):
        return given.ndim == 1
    return isinstance(given, Collection) and not isinstance(given, str | bytes)


def evaluated(given: Any, frequency: Array) -> tuple[float, Array]:
    """A spectrum's `sigma` and its `excess` at ascending frequencies, both checked."""
    title, band = f"noise model {type(given).__name__}", f"{frequency[0]:.3g} to {frequency[-1]:g}"
    asked = "sigma"
    try:
        with np.errstate(all="ignore"):
            sigma = np.asarray(given.sigma)[()]
            asked = f"excess, at {band} Hz,"
            excess = np.asarray(given.excess(frequency.copy()))
    except Exception as error:  # the user's code may raise anything
        raise InputError(f"{title}: {asked} raised {type(error).__name__}: {error}") from None
    if not isinstance(sigma, numbers.Real) or not 1e-100 < float(sigma) < 1e100:
        raise InputError(f"{title}: sigma must be a number within 1e-100 to 1e100, not {sigma}")
    if excess.dtype.kind not in "iuf" or excess.shape != frequency.shape:
        raise InputError(
            f"{title}: excess must return one real number for each frequency, of shape "
            f"{frequency.shape}, not {excess.dtype} of shape {excess.shape}"
        )
    if not (valid := np.isfinite(excess) & (excess >= 0)).all():
        raise InputError(
            f"{title}: excess must be finite and not negative, but is {excess[valid.argmin()]:g} "
            f"at {frequency[valid.argmin()]:.3g} Hz"
        )
    return float(sigma), excess.astype(np.float64)


def _is_built_in(given: object) -> bool:
    """A subclass with an `excess` of its own counts as a user's."""
    return isinstance(given, Spectrum) and type(given).excess in (
        OneOverF.excess,
        TabulatedSpectrum.excess,
    )


def _needed_rows(x: Array, y: Array) -> Array:
    """The indices between which straight lines give all of y(x) to within the tolerance.

    Every interval that holds a larger error is halved, until none does.
    """
    rows, unsure = np.array([0, len(x) - 1]), np.arange(len(x))
    while len(unsure):
        wrong = np.abs(np.interp(x[unsure], x[rows], y[rows]) - y[unsure]) > _TOLERANCE
        interval = np.searchsorted(rows, unsure)  # the place in `rows` of its upper end
        is_split = np.zeros(len(rows), bool)
        is_split[interval[wrong]] = True
        unsure, ends = unsure[is_split[interval]], np.flatnonzero(is_split)
        rows = np.union1d(rows, (rows[ends - 1] + rows[ends]) // 2)
    return rows
