"""Operators that stand where TOAST's `MapMaker`, `Madam` and `FilterBin` do, with their traits."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import toast.ops
from toast.traits import Dict

from mpmap.errors import InputError
from mpmap.interop import toast_settings as settings
from mpmap.interop.toast_filterbin import FilterBin
from mpmap.interop.toast_run import OPTIONS_HELP, OperatorRun, pixel_data
from mpmap.result import MapResult

__all__ = ["FilterBin", "Madam", "MapMaker"]


class MapMaker(toast.ops.MapMaker):  # type: ignore[misc]
    """`toast.ops.MapMaker`, with mpmap doing the work. Afterwards `result` is the MapResult.

    mpmap's products go to the folder `output_dir`/`name`, with links of TOAST's names beside it.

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
        settings.refuse(self, "focalplane_key", "mask")
        binning = self.map_binning if getattr(self.map_binning, "enabled", False) else self.binning
        settings.refuse(binning, "pre_process")
        options = settings.limits_of(self.convergence, self.iter_max, self.map_rcond_threshold)
        if "method" not in self.options:
            options |= settings.method_of_templates(self.template_matrix)
        root = self.name + (
            f"_{self.mc_index:05d}" if self.mc_mode and self.mc_index is not None else ""
        )
        cleaned = self.det_data if self.overwrite_cleaned else f"{self.name}_cleaned"
        run = OperatorRun(self, binning, None, Path(self.output_dir, root), data)
        self.result = run.map(detectors, options, cleaned if self.save_cleaned else None)
        names = {"map": "map", "binned": "binmap", "hits": "hits", "cov": "cov", "rcond": "rcond"}
        run.link({ours: name for ours, name in names.items() if getattr(self, f"write_{name}")})
        if self.keep_final_products:
            data.update(pixel_data(self.result, self.name, data.comm.comm_world))


class Madam(toast.ops.Madam):  # type: ignore[misc]
    """`toast.ops.Madam`, likewise, with no need of libmadam. Afterwards `result` is the MapResult.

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
        settings.refuse(self, "paramfile")
        params = self.params
        for name in ("file_inmask", "detset", "detset_nopol", "survey", "basis_order", "nsubchunk"):
            if params.get(name):
                raise InputError(f"mpmap cannot follow libmadam's '{name}'; use its own options")
        limits = {"cglimit": 1e-12, "iter_max": 1000, "pixlim_map": 1e-6}
        options = settings.limits_of(*(params.get(key, usual) for key, usual in limits.items()))
        if "method" not in self.options:
            options |= settings.method_of_madam(params)
        folder = Path(params.get("path_output", "."), params.get("file_root", "madam"))
        run = OperatorRun(self, self, self.view, folder, data)
        self.result = run.map(detectors, options, self.det_out)
        run.link({"map": "map", "binned": "bmap", "hits": "hmap", "cov": "wcov"})
