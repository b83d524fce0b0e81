"""A result under the names and in the containers that TOAST's operators give it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from toast.pixels import PixelData, PixelDistribution

from mpmap._core.arrays import Array, symmetric, triangles_of
from mpmap._core.names import band_folder, file_stem
from mpmap.errors import InputError
from mpmap.io.atomic import reason
from mpmap.parallel.launch import wrap
from mpmap.result import MapResult

_SUBMAP = 3072
_OWN = {"map": 1, "binned": 1, "cov": 2, "hits": 0, "rcond": 0, "obs_matrix": 0}
"""The products that mpmap writes itself, and the power of the map's unit in each."""
_DERIVED = {"invcov": -2, "weighted-map": -1, "weighted-binned": -1}


@dataclass(frozen=True)
class Products:
    """What an operator leaves. Files begin with the path `root`, and keys in `data` with `name`."""

    root: Path
    name: str
    names: Mapping[str, tuple[str, bool]]
    """By TOAST's name of each product: mpmap's name, and whether it is written."""
    keep: bool = False
    hdf5: bool = False
    serial: bool = False
    single: bool = True
    unit: Any = units.K

    @classmethod
    def of(
        cls, operator: Any, name: str, names: Mapping[str, tuple[str, str]], binning: Any
    ) -> "Products":
        """A MapMaker's or FilterBin's products. `names` has each one's trait, without `write_`."""
        is_numbered = operator.mc_mode and operator.mc_index is not None
        return cls(
            Path(operator.output_dir, name + (f"_{operator.mc_index:05d}" if is_numbered else "")),
            name,
            {key: (ours, getattr(operator, f"write_{on}")) for key, (ours, on) in names.items()},
            operator.keep_final_products,
            operator.write_hdf5,
            operator.write_hdf5_serial,
            not getattr(operator, "write_float64", False),
            binning.det_data_units,
        )

    def check_car(self) -> None:
        """Refuse before the run what needs TOAST's PixelData, which mpmap fills for HEALPix."""
        asked = {"keep_final_products": self.keep, "write_hdf5": self.hdf5}
        asked |= {name: on and ours in _DERIVED for name, (ours, on) in self.names.items()}
        asked["det_data_units"] = self.unit != units.K
        for name in filter(asked.get, asked):
            raise InputError(f"{name} needs HEALPix; a CAR map is in the operator's result")

    def deliver(self, result: MapResult, data: Any, linked: bool) -> None:
        """Write the products under TOAST's names, and put those to keep in `data`. Collective.

        A file that mpmap has already written gets a symbolic link if `linked`, and else no copy.
        """
        world, comm = data.comm.comm_world, wrap(data.comm.comm_world)
        for band, sky in (result.bands or {"": result}).items():
            label, within = (f"_{file_stem(band)}", band_folder(band)) if band else ("", "")
            converts = _unit_of(sky).is_equivalent(self.unit) and _unit_of(sky) != self.unit
            unit = self.unit if converts else _unit_of(sky)
            for theirs, (ours, written) in self.names.items():
                is_map = ours != "obs_matrix"
                suffix = "npz" if not is_map else "h5" if self.hdf5 else "fits"
                path = self.root.with_name(f"{self.root.name}{label}_{theirs}.{suffix}")
                is_own = not is_map or (ours in _OWN and not self.hdf5 and not converts)
                if written and (linked or not is_own):
                    target = Path(self.root.name, within, f"{ours}.{suffix}") if is_own else None
                    comm.on_first(lambda: _replace(path, target))  # noqa: B023
                if is_map and (self.keep or (written and not is_own)):
                    stored = _pixel_data(sky, ours, unit, world)
                    if written and not is_own:
                        stored.write(
                            str(path), single_precision=self.single, force_serial=self.serial
                        )
                    if self.keep:
                        data[f"{self.name}{label}_{theirs}"] = stored


def _replace(path: Path, target: Path | None) -> None:
    """Remove an earlier file or link, and link to any `target`."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        if target is not None:
            path.symlink_to(target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {reason(error)}") from None


def _unit_of(result: MapResult) -> Any:
    return units.Unit(result.unit.partition("_")[0], parse_strict="silent")


def _pixel_data(result: MapResult, product: str, unit: Any, comm: Any) -> Any:
    """As TOAST keeps a map, with every observed submap on every rank."""
    assert result.nside is not None
    count = 12 * result.nside**2
    size = min(_SUBMAP, count)
    submaps = np.unique(result.observed // size)
    where = PixelDistribution(n_pix=count, n_submap=count // size, local_submaps=submaps, comm=comm)
    where.nest = result.nest
    pixels = result.observed if product in ("hits", "rcond") else result.pixels
    values, power = _values(result, product), (_OWN | _DERIVED)[product]
    if power and unit != _unit_of(result):
        values = values * _unit_of(result).to(unit) ** power
    stored = PixelData(where, values.dtype, n_value=len(values), units=unit**power)
    stored.data[np.searchsorted(submaps, pixels // size), pixels % size] = values.T
    return stored


def _values(result: MapResult, product: str) -> Array:
    """The values (columns, pixels) of a product, by mpmap's name for it."""
    if product in _OWN:
        return np.atleast_2d(
            getattr(result, {"map": "maps", "cov": "covariance"}.get(product, product))
        )
    inverse = np.linalg.inv(symmetric(result.covariance.T, len(result.stokes)))
    if product == "invcov":
        return triangles_of(inverse).T
    return np.einsum("pij,jp->ip", inverse, _values(result, product.removeprefix("weighted-")))
