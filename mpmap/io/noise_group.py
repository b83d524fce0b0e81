"""The noise model of D detectors as an HDF5 group. docs/formats.md gives the layout."""

from collections.abc import Sequence

import h5py
import numpy as np

from mpmap._core.arrays import doubles
from mpmap.errors import InputError, suggestion
from mpmap.io import hdf5
from mpmap.noise.models import (
    CorrelatedNoise,
    DetectorNoise,
    OneOverF,
    Spectrum,
    TabulatedSpectrum,
    per_detector,
)

_PARAMETERS = ("sigma", "f_knee", "alpha", "f_min")


def write_rows(group: h5py.Group, rows: Sequence[DetectorNoise]) -> None:
    """Store one row for each detector. Rows that have modes must have the same ones."""
    _write_spectra(group, [row.own for row in rows])
    modes = next((row.modes for row in rows if row.modes), ())
    if not modes:
        return
    if any(row.modes and row.modes != modes for row in rows):
        raise ValueError("the rows of one group must share their modes")
    group["couplings"] = [row.couplings or (0.0,) * len(modes) for row in rows]
    _write_spectra(group.create_group("modes"), modes)


def read_rows(group: h5py.Group, detectors: int | None = None) -> list[DetectorNoise]:
    """Each detector's noise model; all share the same modes. Call it inside `hdf5.opened`.

    Given the number of `detectors`, a single `sigma` can stand for all of them.
    """
    own = _read_spectra(group, detectors)
    if "couplings" not in group and "modes" not in group:
        return per_detector(own, len(own))
    couplings = hdf5.table(group, "couplings", (len(own), None))
    modes = _read_spectra(hdf5.subgroup(group, "modes"), couplings.shape[1])
    return per_detector(CorrelatedNoise(own, couplings, modes), len(own))


def _write_spectra(group: h5py.Group, spectra: Sequence[Spectrum]) -> None:
    laws = [item if isinstance(item, OneOverF) else OneOverF(item.sigma) for item in spectra]
    for name in _PARAMETERS:
        group[name] = doubles([getattr(law, name) for law in laws])
    written: dict[TabulatedSpectrum, h5py.Dataset] = {}
    for row, item in enumerate(spectra):
        if not isinstance(item, TabulatedSpectrum):
            continue
        # Assigning a dataset makes a link, so a table that many detectors share is stored once.
        group[f"tables/{row}"] = written.get(item, np.stack([item.frequency, item.psd]))
        written[item] = group[f"tables/{row}"]
        written[item].attrs["sample_rate"] = item.sample_rate


def _read_spectra(group: h5py.Group, count: int | None) -> list[Spectrum]:
    if count is None:
        count = hdf5.table(group, "sigma").size
    columns = {}
    for name in _PARAMETERS:
        if name == "sigma" or name in group:
            values = hdf5.table(group, name)
            if values.shape not in ((), (1,), (count,)):
                title = hdf5.label(group, name)
                raise InputError(f"'{title}' has shape {values.shape}, but should have ({count})")
            columns[name] = np.broadcast_to(doubles(values), count).tolist()
    hdf5.refuse_misspelt(group, (*_PARAMETERS, "tables", "couplings", "modes"))
    spectra: list[Spectrum] = [
        OneOverF(**{name: column[row] for name, column in columns.items()}) for row in range(count)
    ]
    tables = hdf5.subgroup(group, "tables") if "tables" in group else {}
    for name in tables:
        if not name.isdecimal() or int(name) >= count:
            hint = suggestion(name, map(str, range(count)))
            raise InputError(f"'{hdf5.label(tables, name)}' is not named after a row; {hint}")
        frequency, psd = hdf5.table(tables, name, (2, None))
        rate = hdf5.number(tables[name], "sample_rate", above=0)
        spectra[int(name)] = TabulatedSpectrum(frequency, psd, rate, spectra[int(name)].sigma)
    return spectra
