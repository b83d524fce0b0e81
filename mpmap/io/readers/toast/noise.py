"""TOAST's stored noise model, as a row for each detector."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.io import hdf5
from mpmap.io.readers.times import RATE_TOLERANCE
from mpmap.noise.models import DetectorNoise, OneOverF, Spectrum, TabulatedSpectrum
from mpmap.tod.units import to_standard

MAX_MODES = 1024
_MIN_SIGMA = 1e-90  # a white level below this comes from spectra of zeros


@dataclass(frozen=True)
class StoredNoise:
    """What a toast.noise.Noise holds, in its own units."""

    weights: Mapping[str, float]
    weight_unit: str
    laws: Mapping[str, tuple[float, ...]] | None = None
    """For an AnalyticNoise, each detector's sample rate, f_knee, alpha and f_min."""
    mixing: Sequence[tuple[str, str, float]] = ()
    """For any other model, the mixing matrix as (detector, spectrum's key, coupling)."""
    tables: Mapping[str, tuple[Array, Array]] = field(default_factory=dict)
    """Frequency and PSD, by key."""
    psd_unit: str = ""

    def rows(
        self, detectors: Sequence[str], rate: float, unit: str
    ) -> dict[str, DetectorNoise | None]:
        """The noise of each of the `detectors` that the model has, in the signal's standard `unit`.

        A detector without a weight, which TOAST does not map, has None.
        """
        # TOAST records the unit of the first weight, with an extra Hz s if that detector is dead.
        words = [word for word in re.split(r"[\s()]+", self.weight_unit) if word]
        plain = [word for word in words if word not in ("Hz", "s") or not {"Hz", "s"} <= {*words}]
        factor = _factor(" ".join(plain), r"1 / (\w+)2", unit)
        known = {name: self.weights[name] for name in detectors if name in self.weights}
        sigmas = {name: factor / math.sqrt(w) for name, w in known.items() if 0 < w < math.inf}
        if self.laws is None:
            return dict.fromkeys(known) | self._tabulated(known, sigmas, rate, unit)
        if missing := sorted(set(sigmas) - set(self.laws)):
            raise InputError(f"'analytic' lacks detector {missing[0]}")
        return dict.fromkeys(known) | {
            n: _analytic(s, self.laws[n], rate) for n, s in sigmas.items()
        }

    def _tabulated(
        self, weights: Mapping[str, float], sigmas: Mapping[str, float], rate: float, unit: str
    ) -> dict[str, DetectorNoise]:
        """Spectra that one detector sees are its own, and those that several see are modes."""
        mixing, power = self._matrix(), _factor(self.psd_unit, r"(\w+)2 (?:s|/ Hz)", unit) ** 2
        viewers = Counter(key for row in mixing.values() for key in row)
        shared = sorted(key for key, count in viewers.items() if count > 1)
        if len(shared) > MAX_MODES:
            raise InputError(f"its detectors share {len(shared)} spectra; the limit is {MAX_MODES}")
        needed = {*shared, *(key for name in weights for key in mixing[name])}
        if missing := sorted(needed - set(self.tables)):
            raise InputError(
                f"'mixing_matrix' refers to the spectrum '{missing[0]}', which is missing"
            )
        tables = {key: (self.tables[key][0], power * self.tables[key][1]) for key in needed}
        modes = {key: _spectrum(key, tables[key], rate) for key in shared}
        spectra, rows = tuple(modes.values()), {}
        for name, weight in weights.items():
            row, own = mixing[name], None
            if row and (list(row.values()) != [1.0] or not row.keys().isdisjoint(modes)):
                # Couplings of both signs can cancel to a weight of zero.
                alive = math.isfinite(weight) and (weight or min(row.values()) < 0)
                own = _mixed(row, tables, modes, rate) if alive else None
            elif name in sigmas:
                alone = [_spectrum(key, tables[key], rate, sigmas[name]) for key in row]
                own = alone[0] if alone else OneOverF(sigmas[name])
            if own is not None:
                rows[name] = DetectorNoise(own, tuple(row.get(k, 0.0) for k in shared), spectra)
        return rows

    def _matrix(self) -> dict[str, dict[str, float]]:
        mixing: dict[str, dict[str, float]] = defaultdict(dict)
        for name, key, weight in self.mixing:
            if not math.isfinite(weight):
                raise InputError("'mixing_matrix' holds values that are not finite")
            if weight:
                mixing[name][key] = weight
        return mixing


def read_noise(group: h5py.Group) -> StoredNoise:
    weights = dict(_records(group, "detector_weights", 2))
    unit = hdf5.text(group["detector_weights"], "unit")
    if "analytic" in group:
        entries = _records(group, "analytic", 6)
        laws = {name: (rate, knee, alpha, low) for name, rate, low, knee, alpha, _ in entries}
        return StoredNoise(weights, unit, laws)
    tables: dict[str, tuple[Array, Array]] = {}
    for name in (name for name in group if name.endswith("_keys")):  # one for each frequency grid
        keys = hdf5.texts(group, name)
        values = doubles(hdf5.table(group, name.removesuffix("_keys"), (1 + len(keys), None)))
        tables |= {key: (values[0], psd) for key, psd in zip(keys, values[1:], strict=True)}
    mixing = _records(group, "mixing_matrix", 3)
    return StoredNoise(weights, unit, None, mixing, tables, hdf5.text(group, "psd_units"))


def _records(group: h5py.Group, name: str, columns: int) -> list[Any]:
    table = hdf5.table(group, name, (None,), "V")
    if len(table.dtype.names or ()) != columns:
        raise InputError(f"'{name}' must have {columns} columns")
    return [[v.decode() if isinstance(v, bytes) else v for v in row] for row in table.tolist()]


def _factor(found: str, pattern: str, unit: str) -> float:
    """The factor from the unit that is squared in `found` to the signal's standard `unit`."""
    if match := re.fullmatch(pattern, found):
        factor, standard = to_standard(match[1])
        if standard == unit or (standard == "K" and unit.startswith("K_")):
            return factor
    raise InputError(f"its unit '{found}' does not go with a signal in '{unit}'")


def _analytic(sigma: float, law: tuple[float, ...], rate: float) -> DetectorNoise:
    """The 1/f model, with `sigma` scaled from the model's own sample rate to the data's `rate`.

    The two can differ, since TOAST gives a fitted model twice its last frequency as its rate.
    """
    own_rate, *shape = law
    if own_rate > 0 and abs(rate / own_rate - 1) > RATE_TOLERANCE:
        sigma *= math.sqrt(rate / own_rate)
    return DetectorNoise(OneOverF(sigma, *shape))


def _spectrum(
    key: str, table: tuple[Array, Array], rate: float, sigma: float = math.nan
) -> TabulatedSpectrum:
    frequency, psd = table
    # Estimated spectra, and those of common modes, can touch zero.
    floor = max(1e-30 * psd.max(initial=0), 1e-190)
    try:
        return TabulatedSpectrum(frequency, np.maximum(psd, floor), rate, sigma)
    except InputError as error:
        raise InputError(f"spectrum '{key}': {error}") from None


def _mixed(
    row: Mapping[str, float],
    tables: Mapping[str, tuple[Array, Array]],
    modes: Mapping[str, TabulatedSpectrum],
    rate: float,
) -> Spectrum | None:
    """A detector's own spectrum: the white noise of all its parts, plus unshared correlated PSDs.

    TOAST's weight is of no use here: it adds up the spectra's weights times the couplings.
    """
    parts = [_spectrum(k, tables[k], rate).scaled(c) for k, c in row.items() if k not in modes]
    shared = [coupling * modes[key].sigma for key, coupling in row.items() if key in modes]
    sigma = math.hypot(*shared, *(part.sigma for part in parts))
    if sigma < _MIN_SIGMA:
        return None
    if not parts:
        return OneOverF(sigma)
    frequency = np.unique(np.concatenate([part.frequency for part in parts]))
    excess = np.sum([part.excess(frequency) for part in parts], axis=0)
    return TabulatedSpectrum(frequency, (sigma**2 + excess) / rate, rate, sigma)
