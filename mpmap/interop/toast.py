"""Operators that stand where TOAST's `MapMaker`, `Madam` and `FilterBin` do, with their traits."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import healpy
import numpy as np
import toast.ops
from toast.pixels import PixelData
from toast.traits import Dict

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.interop import toast_settings as settings
from mpmap.interop.toast_filterbin import FilterBin
from mpmap.interop.toast_products import Products
from mpmap.interop.toast_run import OPTIONS_HELP, OperatorRun
from mpmap.interop.toast_samples import Flags
from mpmap.interop.toast_templates import Baselines, translated
from mpmap.io.readers.flags import flagged
from mpmap.result import MapResult

__all__ = ["FilterBin", "Madam", "MapMaker"]

_PRODUCTS = {name: (name, name) for name in ("map", "hits", "cov", "rcond", "invcov")}
_PRODUCTS["binmap"] = "binned", "binmap"
_PRODUCTS["noiseweighted_map"] = "weighted-map", "noiseweighted_map"
_MADAMS = {"map": "map", "bmap": "binned", "hmap": "hits", "wcov": "cov"}


class MapMaker(toast.ops.MapMaker):  # type: ignore[misc]
    """`toast.ops.MapMaker`, with mpmap doing the work. Afterwards `result` is the MapResult.

    mpmap's products go to the folder `output_dir`/`name`, with links of TOAST's names beside it.
    With a `focalplane_key`, each of its values has its own, and `result` is that of the last.

    Parameters
    ----------
    options : dict
        Those of `mpmap.make_map` and `mpmap.read`. They win over the other traits, and with a
        `method` among them the templates are not looked at.

    Examples
    --------
    >>> mapper = MapMaker(binning=binning, template_matrix=templates)  # doctest: +SKIP
    >>> mapper.apply(data)  # doctest: +SKIP
    """

    options = Dict({}, help=OPTIONS_HELP)
    result: MapResult | None = None

    def _exec(self, data: Any, detectors: Sequence[str] | None = None, **kwargs: Any) -> None:
        binning = self.map_binning if getattr(self.map_binning, "enabled", False) else self.binning
        run = OperatorRun(self, binning, data)
        run.options |= settings.limits_of(self.convergence, self.iter_max, self.map_rcond_threshold)
        prior_view = None if "method" in self.options else self._follow_templates(run)
        if run.solves or run.option("method") == "filterbin":
            self._follow_solve(run, binning, data, prior_view)
        groups = {"": detectors}
        if self.focalplane_key is not None:
            found = data.all_detector_groups(self.focalplane_key, detectors, binning.det_mask)
            groups = {"_" + re.sub(r"\s", "", str(key)): found[key] for key in sorted(found)}
            if not groups or "out" in self.options:
                raise InputError("focalplane_key needs detectors to map, and no option 'out'")
        for label, chosen in groups.items():
            name = self.name + label
            cleaned = self.det_data if self.overwrite_cleaned else f"{name}_cleaned"
            products = Products.of(self, name, _PRODUCTS, binning)
            self.result = run.map(chosen, products, cleaned if self.save_cleaned else None)

    def _follow_templates(self, run: OperatorRun) -> str | None:
        """Set the templates' options. Return the view to fit in, if baselines have a prior."""
        templates = [one for one in getattr(self.template_matrix, "templates", ()) if one.enabled]
        if not templates:
            run.options["method"] = "bin"
            return None
        run.warn(*settings.check_binning(self.binning))
        view = self.binning.pixel_pointing.view
        baselines, others = translated(templates, view, self.binning.noise_model)
        run.warn(*settings.check_traits(self.template_matrix, *templates))
        run.destripe(baselines, others)
        return baselines.view if baselines.prior else None

    def _follow_solve(self, run: OperatorRun, mapping: Any, data: Any, view: str | None) -> None:
        solving = self.binning or mapping
        if solving is not mapping:
            settings.check_binning(solving)
        if solving is not mapping or view is not None:
            run.solve_without(Flags.of(solving, solving, view), f"the binning of {self.name}")
        resolution = settings.resolution_of_solve(solving, mapping)
        if run.solves:
            run.options |= resolution
            if self.solve_rcond_threshold != self.map_rcond_threshold:
                run.options["destripe_rcond"] = self.solve_rcond_threshold
        if self.mask is not None:
            nest = run.option("nest") is not False
            run.options["mask"] = _kept_sky(run, data, self.mask, solving.pixel_pointing, nest)


def _kept_sky(run: OperatorRun, data: Any, key: str, pixels: Any, nest: bool) -> Array:
    """A mask of TOAST's, which marks the pixels to leave out, as one of mpmap's. Collective."""
    with run.comm.together():
        mask, count = data.get(key), 12 * getattr(pixels, "nside", 0) ** 2
        fits = isinstance(mask, PixelData) and mask.distribution.n_pix == count
        if not (fits and mask.dtype.kind in "iu"):
            raise InputError(
                f"the trait 'mask' names '{key}', which must be a PixelData of integers in the "
                "HEALPix pixels of the binning"
            )
    where = mask.distribution
    hidden = np.zeros((where.n_submap, where.n_pix_submap), bool)
    if where.n_local_submap:
        hidden[where.local_submaps] = flagged(mask.data[:, :, 0], 255)
    packed = run.comm.combine(np.packbits(hidden), np.bitwise_or)
    kept = np.unpackbits(packed, count=count) == 0
    return kept if nest == pixels.nest else healpy.reorder(kept, n2r=pixels.nest, r2n=nest)


class Madam(toast.ops.Madam):  # type: ignore[misc]
    """`toast.ops.Madam`, with mpmap in place of libmadam. Afterwards `result` is the MapResult.

    mpmap's products go to the folder `path_output`/`file_root`, with links of libmadam's names.

    Parameters
    ----------
    options : dict
        As for `MapMaker`.

    Examples
    --------
    >>> pointing = {"pixel_pointing": pixels, "stokes_weights": weights}  # doctest: +SKIP
    >>> Madam(params=params, **pointing).apply(data)  # doctest: +SKIP
    """

    options = Dict({}, help=OPTIONS_HELP)
    result: MapResult | None = None

    def _exec(self, data: Any, detectors: Sequence[str] | None = None, **kwargs: Any) -> None:
        run = OperatorRun(self, self, data)
        params, doubts = settings.madam_parameters(self.params or {})
        run.warn(*doubts)
        limits = (params[name] for name in ("cglimit", "iter_max", "pixlim_map"))
        run.options |= settings.limits_of(*limits) | {"method": "bin"}
        if params["temperature_only"]:
            run.options["stokes"] = "I"
        if params["kfirst"] and "method" not in self.options:
            run.destripe(Baselines(params["base_first"], params["kfilter"], self.view))
        if run.solves and params["nside_cross"] > 0:
            run.options["destripe_nside"] = params["nside_cross"]
        if run.solves and 0 <= params["pixlim_cross"] != params["pixlim_map"]:
            run.options["destripe_rcond"] = params["pixlim_cross"]
        scaled = any(one.get(self.noise_scale, 1) != 1 for one in data.obs)
        if run.comm.total(scaled) and params["kfilter"]:
            raise InputError(
                f"mpmap cannot follow the trait 'noise_scale' of {self.name}. Scale the noise "
                "model itself."
            )
        names = {theirs: (ours, True) for theirs, ours in _MADAMS.items()}
        products = Products(Path(params["path_output"], params["file_root"]), self.name, names)
        self.result = run.map(detectors, products, self.det_out)
