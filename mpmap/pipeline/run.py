"""One run of map-making, from loaded data to a result that knows what happened."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mpmap._core.arrays import Array
from mpmap._core.fitted import in_time_order
from mpmap._core.storage import budget
from mpmap.io.runs import record
from mpmap.parallel.context import Context
from mpmap.parallel.progress import Progress, peak_memory
from mpmap.pipeline import gains
from mpmap.pipeline.audit import Audit, check_data
from mpmap.pipeline.bands import warn_of_mixed_bands
from mpmap.pipeline.cleaning import clean
from mpmap.pipeline.detector_cuts import scatter_over_model
from mpmap.pipeline.input_warnings import warn_of_inputs
from mpmap.pipeline.loading import Loaded, Request
from mpmap.pipeline.mapper import Mapper, Outcome
from mpmap.pipeline.results import shared_with_bands
from mpmap.pipeline.writing import Products

_MOST_WARNINGS = 5  # that each name a detector; the rest are counted
_MOST_MISFIT = 30  # of the scatter over a table's white level, which a wrong unit far exceeds
_FLATTENED = "the atmosphere hides the patch's gradient and curvature, so they are set to zero"
_CHOSEN = ("method", "prior", "baseline", "basis", "subpixel")


class Run:
    """Sets a request up, and then solves it for any number of signals. Everything is collective."""

    def __init__(
        self, request: Request, loaded: Loaded, context: Context, needs_offsets: bool = False
    ) -> None:
        self._settings, self._context = request.settings(), context
        self._inputs = [*loaded.files, *filter(None, [loaded.noise_file])]
        self._idle_memory, started = peak_memory(), time.perf_counter()
        dataset, ranks = loaded.dataset, context.comm.size
        context.progress.say(
            f"mapping {dataset.samples:,} samples in {dataset.totals.streams:,} streams on "
            f"{ranks} rank{'s' * (ranks > 1)}"
        )
        warn_of_inputs(dataset, request.options, context)
        loaded, self._gains = gains.calibrate(loaded, request.options, context)
        self._fitted = loaded.fitted
        _doubt_the_unit(loaded, context)
        dataset, self._cleaning = clean(loaded.dataset, request.options, context)
        warn_of_mixed_bands(dataset, request.options, context)
        self.mapper = Mapper(
            dataset, request.options, context, loaded.mask, loaded.estimate, needs_offsets
        )
        self._chosen = _announce(self.mapper)
        self._seconds, self._warned = time.perf_counter() - started, len(context.progress.warnings)

    def solve(
        self, signals: Sequence[Array] | None = None, deferred: bool = False
    ) -> tuple[Outcome, Products]:
        """As `Mapper.solve`, with the warnings given and the rest of the products."""
        mapper, comm, progress = self.mapper, self._context.comm, self._context.progress
        del progress.warnings[self._warned :]  # those of an earlier solve
        started = time.perf_counter()
        is_wanted = mapper.options.transfer and signals is None
        is_flipped = mapper.options.noise_flips and signals is None
        outcome = mapper.solve(signals, deferred and not (is_wanted or is_flipped))
        chosen = self._chosen
        if outcome.result.flattened and mapper.options.flatten == "auto":
            progress.say(_FLATTENED)
            chosen = chosen | {"why": f"{chosen['why']}; {_FLATTENED}"}
        transfer = mapper.measure_transfer(outcome.result) if is_wanted else None
        spectrum = mapper.measure_noise(outcome) if is_flipped else None
        misfits, audited = check_data(mapper, outcome) if signals is None else ([], Audit())
        about = record.describe(mapper.dataset, mapper.streams, outcome.result, comm)
        _warn(about, mapper.options.tol, mapper.options.max_iterations, progress)
        about |= {
            "settings": self._settings | {name: self._chosen[name] for name in _CHOSEN},
            "chosen": chosen,
            "zero_mean": outcome.result.zero_mean,
            "flattened": outcome.result.flattened,
            "noise": "estimated" if mapper.estimated else "given",
            "cleaning": self._cleaning,
            "gains": None if self._gains is None else gains.summary(self._gains, comm),
            "misfits": misfits,
            "audit": audited.record,
            "warnings": comm.broadcast(list(progress.warnings)),
            "resumed_from": {},
            "transfer_skies": transfer.skies if transfer and transfer.converged else 0,
            "noise_flips": spectrum.flips if spectrum and spectrum.converged else 0,
            "seconds": self._seconds + time.perf_counter() - started,
            "scratch_bytes": comm.combine(budget.scratch_used(), max),
            "idle_memory_bytes": self._idle_memory,
        }
        noise = (mapper.fits, mapper.left_out) if mapper.estimated else None
        result = replace(
            outcome.result,
            chosen=chosen,
            warnings=tuple(about["warnings"]),
            transfer=transfer,
            noise_spectrum=spectrum,
            gains=self._gains or (),
            audit=audited.findings,
            fitted=in_time_order(
                [*outcome.result.fitted, *self._fitted, *gains.as_fitted(self._gains, comm)]
            ),
        )
        products = Products(about, mapper.options.portable(), noise, self._inputs, comm)
        return replace(outcome, result=shared_with_bands(result)), products


def _announce(mapper: Mapper) -> dict[str, Any]:
    """Say in one line what was chosen and why, and return that for the record."""
    why, bright = str(mapper.choice), mapper.estimator.binned_data.sky.bright
    if bright is not None:
        why += f"; the noise is solved without {len(bright):,} bright pixels"
    if "Q" in mapper.zero_mean:
        why += "; the data hardly tell the means of Q and U, so they are set to zero"
    if mapper.options.ground:
        why += "; any sky that depends on declination alone is lost with the ground"
    mapper.context.progress.say(why)
    for line in mapper.choice.warnings:
        mapper.context.progress.warn(line)
    return {name: getattr(mapper.options, name) for name in _CHOSEN} | {"why": why}


def _doubt_the_unit(loaded: Loaded, context: Context) -> None:
    """A spectrum table records no unit, and a wrong one would show only in the covariance."""
    if loaded.noise_file is not None:
        comm, modelled = context.comm, [s for s in loaded.dataset.streams if s.noise]
        first = comm.combine(comm.rank if modelled else comm.size, min)
        with comm.together():
            ratio = scatter_over_model(modelled) if comm.rank == first else 0.0
        ratio = comm.total(ratio) if first < comm.size else 1.0
        if not 1 / _MOST_MISFIT < ratio < _MOST_MISFIT:
            unit = loaded.dataset.unit or "the data's own unit"
            context.progress.warn(
                f"the data scatter {ratio:.1g} times as much as the white noise of "
                f"{loaded.noise_file}; check that it is in ({unit})^2 s"
            )


def _warn(about: dict[str, Any], tol: float, most: int, progress: Progress) -> None:
    data = about["data"]
    if data["invalid_samples"]:
        progress.warn(
            f"{data['invalid_samples']:,} unflagged samples are NaN or infinite, and were flagged"
        )
    if (off_map := data["off_map_samples"]) and about["geometry"]:
        tell = progress.warn if off_map > data["hits"] else progress.say
        tell(f"{off_map:,} unflagged samples lie off the map, and {data['hits']:,} on it")
    for item in about["left_out"][:_MOST_WARNINGS]:
        progress.warn("detector {detector} of {observation} is left out: {reason}".format(**item))
    if (more := data["left_out_count"] - _MOST_WARNINGS) > 0:
        progress.warn(f"{more:,} more are left out; see left_out in {record.NAME} or the result")
    for name, solve in {"the map": about, **about["splits"]}.items():
        if not solve["converged"]:
            last = [None, *solve["residuals"]][-1] or float("nan")
            advice = (
                "raise max_iterations, with resume if there is a checkpoint"
                if solve["iterations"] >= most
                else "more would not help, so raise tol, or check the data and their noise model"
            )
            progress.warn(
                f"{name} has not converged: after {solve['iterations']} iterations the residual is "
                f"{last:.2g}, and tol is {tol:g}; {advice}"
            )
            return
