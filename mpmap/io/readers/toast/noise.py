"""TOAST's stored noise model, as a row for each detector."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import h5py
import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.io import hdf5
from mpmap.noise.models import DetectorNoise, OneOverF, Spectrum, TabulatedSpectrum
from mpmap.tod.units import to_standard

MAX_MODES = 1024


def read_noise(
    group: h5py.Group, detectors: Sequence[str], rate: float, unit: str
) -> dict[str, DetectorNoise | None]:
    """The rows of those `detectors` that the model has, in the signal's standard `unit`.

    A detector whose weight is zero or not a number, which TOAST does not map, has None.
    """
    try:
        sigmas = _sigmas(group, unit)
        known = {name: sigmas[name] for name in detectors if name in sigmas}
        usable = {name: sigma for name, sigma in known.items() if math.isfinite(sigma)}
        if "analytic" in group:
            return dict.fromkeys(known) | _analytic(group, usable)
        return dict.fromkeys(known) | _tabulated(group, usable, rate, unit)
    except InputError as error:
        raise InputError(
            f"noise model '{hdf5.label(group)}': {error}; set noise_field to none to do without it"
        ) from None


def _records(group: h5py.Group, name: str, columns: int) -> list[tuple[Any, ...]]:
    table = hdf5.table(group, name, (None,), "V")
    if len(table.dtype.names or ()) != columns:
        raise InputError(f"'{name}' must have {columns} columns")
    return table.tolist()


def _factor(found: str, pattern: str, unit: str) -> float:
    """From the unit that is squared in `found` to the signal's standard `unit`."""
    if match := re.fullmatch(pattern, found):
        factor, standard = to_standard(match[1])
        if standard == unit or (standard == "K" and unit.startswith("K_")):
            return factor
    raise InputError(f"its unit '{found}' does not go with a signal in '{unit}'")


def _sigmas(group: h5py.Group, unit: str) -> dict[str, float]:
    records = _records(group, "detector_weights", 2)
    factor = _factor(hdf5.text(group["detector_weights"], "unit"), r"1 / (\w+)2", unit)
    return {
        hdf5.as_text(name): factor / math.sqrt(weight) if 0 < weight < math.inf else math.inf
        for name, weight in records
    }


def _analytic(group: h5py.Group, sigmas: Mapping[str, float]) -> dict[str, DetectorNoise]:
    laws = {
        hdf5.as_text(name): (f_knee, alpha, f_min)
        for name, _, f_min, f_knee, alpha, _ in _records(group, "analytic", 6)
    }
    if missing := sorted(set(sigmas) - set(laws)):
        raise InputError(f"'analytic' lacks detector {missing[0]}")
    return {name: DetectorNoise(OneOverF(sigma, *laws[name])) for name, sigma in sigmas.items()}


def _tabulated(
    group: h5py.Group, sigmas: Mapping[str, float], rate: float, unit: str
) -> dict[str, DetectorNoise]:
    """Spectra that one detector sees are its own, and those that several see are modes."""
    mixing: dict[str, dict[str, float]] = defaultdict(dict)
    for name, key, weight in _records(group, "mixing_matrix", 3):
        if not math.isfinite(weight):
            raise InputError("'mixing_matrix' holds values that are not finite")
        if weight:
            mixing[hdf5.as_text(name)][hdf5.as_text(key)] = weight
    viewers = Counter(key for row in mixing.values() for key in row)
    shared = sorted(key for key, count in viewers.items() if count > 1)
    if len(shared) > MAX_MODES:
        raise InputError(f"its detectors share {len(shared)} spectra; the limit is {MAX_MODES}")
    tables = _tables(group, unit)
    if missing := sorted(set(viewers) - set(tables)):
        raise InputError(f"'mixing_matrix' refers to the spectrum '{missing[0]}', which is missing")
    modes = tuple(_spectrum(key, tables[key], rate) for key in shared)
    rows = {}
    for name, sigma in sigmas.items():
        row = mixing[name]
        if list(row.values()) == [1.0] and viewers[key := next(iter(row))] == 1:
            own: Spectrum = _spectrum(key, tables[key], rate, sigma)
        else:
            private = [key for key in row if viewers[key] == 1]
            own = _sum([_spectrum(k, tables[k], rate).scaled(row[k]) for k in private], sigma, rate)
        rows[name] = DetectorNoise(own, tuple(row.get(key, 0.0) for key in shared), modes)
    return rows


def _tables(group: h5py.Group, unit: str) -> dict[str, tuple[Array, Array]]:
    """Frequency and PSD by key, from one dataset for each grid of frequencies."""
    factor = _factor(hdf5.text(group, "psd_units"), r"(\w+)2 (?:s|/ Hz)", unit)
    tables = {}
    for name in group:
        if name.endswith("_keys"):
            keys = hdf5.texts(group, name)
            values = doubles(hdf5.table(group, name.removesuffix("_keys"), (1 + len(keys), None)))
            for key, psd in zip(keys, values[1:], strict=True):
                tables[key] = values[0], factor**2 * psd
    return tables


def _spectrum(
    key: str, table: tuple[Array, Array], rate: float, sigma: float = math.nan
) -> TabulatedSpectrum:
    frequency, psd = table
    # Estimated spectra, and those of common modes, can touch zero.
    floor = max(1e-30 * psd.max(initial=0), 1e-200)
    try:
        return TabulatedSpectrum(frequency, np.maximum(psd, floor), rate, sigma)
    except InputError as error:
        raise InputError(f"spectrum '{key}': {error}") from None


def _sum(parts: Sequence[TabulatedSpectrum], sigma: float, rate: float) -> Spectrum:
    """The correlated power of all `parts`, above the white level that the weight stands for."""
    if not parts:
        return OneOverF(sigma)
    frequency = np.unique(np.concatenate([part.frequency for part in parts]))
    excess = np.sum([part.excess(frequency) for part in parts], axis=0)
    return TabulatedSpectrum(frequency, (sigma**2 + excess) / rate, rate, sigma)
