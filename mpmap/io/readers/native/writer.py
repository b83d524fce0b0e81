"""Writing an Observation in mpmap's own format."""

import os
from typing import Any

import h5py
import numpy as np
import numpy.typing as npt

from mpmap._core.arrays import doubles
from mpmap.errors import InputError
from mpmap.io import hdf5, noise_group
from mpmap.io.readers.native.layout import (
    AUX,
    AUX_VERSION,
    HORIZON_VERSION,
    MARK,
    PROPERTIES,
    ROWS,
    SMALL,
    aux_dataset_name,
    checked_nside,
    with_times,
)
from mpmap.pointing.site import Site, spelt
from mpmap.tod.array_source import ArraySource
from mpmap.tod.observation import Observation
from mpmap.tod.properties import checked_properties

_BLOCK = 2**20


def write_observation(
    path: str | os.PathLike[str],
    observation: Observation,
    *,
    nside: int | None = None,
    nest: bool = True,
    overwrite: bool = False,
    times: npt.ArrayLike | None = None,
) -> None:
    """Write one observation, whole or not at all. Not collective.

    Parameters
    ----------
    path, observation
        The HDF5 file, which is replaced only with `overwrite`, and what it receives.
    nside, nest
        What the observation's `pixels` refer to.
    times : (N) in seconds
        Needed only where the samples jump in time. It replaces the observation's `start_time`.

    Examples
    --------
    >>> import tempfile, mpmap
    >>> scan = mpmap.Observation(signal=[1.0, 3.0], pixels=[2, 2], sample_rate=1.0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mpmap.write_observation(f"{folder}/scan.h5", scan, nside=64)
    """
    name = os.fspath(path)
    source = ArraySource(observation, name, nside, nest, None if times is None else doubles(times))
    if not overwrite and os.path.lexists(name):
        raise InputError(f"{name}: exists already, and overwrite is not set")
    with hdf5.created(name) as file:
        try:
            _write(file, observation, source, nest)
            if times is not None:
                file["times"] = doubles(times)
                with_times(source.header, file)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None


def _write(file: h5py.File, observation: Observation, source: ArraySource, nest: bool) -> None:
    header = source.header
    columns, scalars = checked_properties(
        observation.bands, observation.properties, len(header.detectors)
    )
    without_aux = HORIZON_VERSION if source.site else 1
    attributes = {
        MARK: AUX_VERSION if header.aux or columns or scalars else without_aux,
        "sample_rate": header.sample_rate,
        "start_time": header.start_time,
        "name": None if observation.name is None else header.name,
        "unit": str(observation.unit or ""),
        "coord": header.frame,
    }
    if not isinstance(observation.site, str | None):
        Site.of(observation.site, None)
    for key in ("site", "weather") if source.site else ("site",):
        attributes[key] = None if (given := getattr(observation, key)) is None else spelt(given)
    if header.nside is not None:
        attributes |= {
            "nside": checked_nside(header.nside),
            "ordering": "NESTED" if nest else "RING",
        }
    file.attrs.update({key: value for key, value in attributes.items() if value is not None})
    file["detectors"] = hdf5.strings(header.detectors)
    for name, array in source.arrays.items():
        _copy(file, name, array, by_row=len(array.shape) == ROWS.get(name))
    for name, array in {**source.aux.shared, **source.aux.per_detector}.items():
        _copy(file, f"{AUX}/{aux_dataset_name(name)}", array, by_row=len(array.shape) == 2)
    for name, values in {**columns, **scalars}.items():
        array = np.array(values)
        stored = hdf5.strings(values) if array.dtype.kind == "U" else array
        file[f"{PROPERTIES}/{aux_dataset_name(name)}"] = stored
    if source.noise is not None:
        noise_group.write_rows(file.create_group("noise"), source.noise)


def _copy(file: h5py.File, name: str, array: Any, by_row: bool) -> None:
    """Write in blocks, since the array may be a broadcast view or lie in another file."""
    if name in SMALL:
        file[name] = doubles(array)
        return
    # Plain bytes are read several times faster than HDF5's enumerated booleans.
    dtype = np.dtype(np.uint8) if array.dtype == bool else array.dtype
    target = file.create_dataset(name, array.shape, dtype)
    for row in np.ndindex(array.shape[:1] if by_row else ()):
        for start in range(0, array.shape[len(row)], _BLOCK):
            index = (*row, slice(start, start + _BLOCK))
            target[index] = np.asarray(array[index], dtype)
