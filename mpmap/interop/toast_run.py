"""What the operators that stand in for TOAST's have in common: a run of mpmap."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mpmap._core.settings import build
from mpmap.api import make_map
from mpmap.errors import InputError, MapWarning
from mpmap.interop import toast_settings as settings
from mpmap.interop.adapters import toast_data
from mpmap.interop.toast_products import Products
from mpmap.interop.toast_samples import Flags, MappedObservation
from mpmap.interop.toast_templates import Baselines, Piecewise
from mpmap.io import hdf5
from mpmap.io.readers.options import ReadOptions
from mpmap.parallel.launch import wrap
from mpmap.result import MapResult
from mpmap.tod.units import to_standard

OPTIONS_HELP = "Options of mpmap.make_map and mpmap.read, which win over the other traits"
_HIDDEN = "toast-solve-flags"
# Baselines that follow a view are a template, whose matrix is dense: 800 take 35 MB a stream.
_MOST_RESTARTED = 200


class OperatorRun:
    """One call of an `operator`, which maps with `binning`. Everything is collective.

    The operator adds to `options`, and to `keys`, the observations' names for mpmap's fields.
    """

    def __init__(self, operator: Any, binning: Any, data: Any) -> None:
        self._operator, self._binning, self._data = operator, binning, data
        self.comm, self._given = wrap(data.comm.comm_world), dict(operator.options)
        self.warn(*settings.check_traits(operator), *settings.check_binning(binning))
        reading = {k: self._given.pop(k) for k in list(self._given) if k in vars(ReadOptions())}
        self._reading = build(
            ReadOptions, settings.reading_of(binning, operator.det_data) | reading
        )
        self.flags = Flags.of(binning, binning)
        if "shared_flag_mask" in reading:
            masked = binning.shared_flags, reading["shared_flag_mask"]
            self.flags = replace(self.flags, shared=frozenset([masked]))
        if "view" in reading:
            self.flags = replace(self.flags, views=frozenset([reading["view"]]))
        self.options = settings.sky_of(binning, self._given)
        self.keys = {"shared/times": operator.times, "detdata/flags": binning.det_flags}
        if settings.is_plain(binning) and binning.stokes_weights.mode != "I":
            self.keys["shared/hwp_angle"] = binning.stokes_weights.hwp_angle
        if "hwp_field" in reading:
            self.keys.pop("shared/hwp_angle", None)
        self._hidden: Flags | None = None
        self._templates: list[Piecewise] = []

    def warn(self, *texts: str) -> None:
        for text in dict.fromkeys(texts) if self.comm.rank == 0 else ():
            warnings.warn(text, MapWarning, stacklevel=2)

    def option(self, name: str) -> Any:
        return (self.options | self._given).get(name)

    @property
    def solves(self) -> bool:
        """Whether the noise is solved for together with a sky."""
        return self.option("method") in ("auto", "destripe", "ml")

    def destripe(self, baselines: Baselines, others: Sequence[Piecewise] = ()) -> None:
        self._templates = list(others)
        if baselines.view is not None and not baselines.prior and "baseline" not in self._given:
            pieces = baselines.piecewise(self._operator.times)
            with self.comm.together():
                most = max((pieces.places(one).max() + 1 for one in self._data.obs), default=0)
            if self.comm.combine(most, max) <= _MOST_RESTARTED:
                baselines, self._templates = Baselines(), [pieces, *others]
            else:
                self.warn(
                    f"baselines run on across the gaps of the view '{baselines.view}', since mpmap "
                    f"can begin them afresh only if a stream has at most {_MOST_RESTARTED}"
                )
        self.options |= baselines.options()

    def solve_without(self, hidden: Flags, owner: str) -> None:
        """Keep these samples out of the fit, and map them all the same."""
        more = fewer = np.int64(0)
        with self.comm.together():
            for one in self._data.obs if hidden != self.flags else ():
                rows = hidden.rows(one), self.flags.rows(one)
                for name in self._chosen(one, None):
                    solve, final = (row(name, slice(None)) for row in rows)
                    more, fewer = more + (solve > final).sum(), fewer + (solve < final).sum()
        if self.comm.total(bool(more)):
            self._hidden, self.options["mask_field"] = hidden, _HIDDEN
        if self.comm.total(bool(fewer)):
            self.warn(
                f"the flags of {owner} keep samples that those of the final map leave out; mpmap "
                "leaves them out of the fit too"
            )

    def map(
        self, detectors: Sequence[str] | None, products: Products, cleaned: str | None
    ) -> MapResult:
        """`cleaned` names the field of `detdata` that receives the cleaned streams."""
        output = {"out": products.root, "overwrite": True, "save_cleaned": cleaned is not None}
        options: dict[str, Any] = self.options | output | self._given
        if options.get("nside") is None:
            products.check_car()
        ours = [*self.options.get("templates", ()), *(one.template() for one in self._templates)]
        theirs = self._given.get("templates", ())
        options["templates"] = [*ours, *(theirs if isinstance(theirs, list | tuple) else [theirs])]
        aux = [*self._reading.aux, *(one.name for one in self._templates)]
        aux += [_HIDDEN] * (self._hidden is not None)
        reading = replace(self._reading, shared_flag_mask=1, view=None, aux=aux)
        result = make_map(toast_data(self._held(detectors), reading, self.comm), **options)
        if cleaned is not None:
            with self.comm.together():
                self._store(Path(options["out"], "cleaned.h5"), cleaned)
        products.deliver(result, self._data, "out" not in self._given)
        return result

    def _held(self, detectors: Sequence[str] | None) -> list[MappedObservation]:
        observations = self._data.obs
        if not settings.is_plain(self._binning):
            self._binning.stokes_weights.apply(self._data, detectors=detectors)
        held = [
            MappedObservation(one, self._reading, self._chosen(one, detectors), self.keys)
            for one in observations
        ]
        with self.comm.together():
            for one, seen in zip(observations, held, strict=True):
                seen.follow(self._binning, self.flags, self._reading)
                seen.common |= {each.name: each.places(one) for each in self._templates}
                if self._hidden is not None:
                    seen.rows[_HIDDEN] = self._hidden.rows(one)
        return held

    def _chosen(self, observation: Any, detectors: Sequence[str] | None) -> list[str]:
        names = observation.select_local_detectors(detectors, flagmask=self.flags.det_mask)
        pattern = getattr(self._operator, "pattern", None) or ""
        return [name for name in names if re.match(pattern, name)]

    def _store(self, path: Path, field: str) -> None:
        """Copy the cleaned streams of this rank into `field`. Samples that were not mapped stay."""
        signal = self._operator.det_data
        with hdf5.opened(path) as file:
            for observation in self._data.obs:
                raw = observation.detdata[signal]
                times = observation.shared[self._operator.times].data
                if field != signal:
                    observation.detdata.ensure(field, dtype=raw.dtype, create_units=raw.units)
                    observation.detdata[field].update_units(raw.units)
                    for name in raw.detectors:
                        observation.detdata[field][name] = raw[name]
                for chunk in file["chunks"].values():
                    if hdf5.text(chunk, "observation") == observation.name:
                        _copy_chunk(chunk, times, observation.detdata[field])


def _copy_chunk(chunk: Any, times: Any, target: Any) -> None:
    start, rate = (hdf5.number(chunk, key) for key in ("start_time", "sample_rate"))
    first, samples = int(np.searchsorted(times, start - 0.5 / rate)), chunk["signal"].shape[1]
    if first == len(times) or times[first] > start + 0.5 / rate:
        return  # another rank holds this stretch of time
    span = slice(first, first + samples)
    if len(times[span]) < samples or abs((times[span][-1] - start) * rate + 1 - samples) > 0.5:
        raise InputError("the streams were resampled, so the cleaned ones are only in this file")
    scale = to_standard(target.units.to_string())[0]
    for row, name in enumerate(hdf5.texts(chunk, "detectors")):
        if name in target.detectors:
            target[name, span] = chunk["signal"][row] / scale
