"""Calibrating a data set by gains that are fitted or given."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpmap._core.fitted import Fitted
from mpmap._core.gains import Gain
from mpmap.errors import InputError
from mpmap.estimators.instrument.gains import fit_gains
from mpmap.io.runs.gains_file import in_order, read_gains
from mpmap.io.runs.nameless import saved_names
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.context import Context
from mpmap.pipeline.cleaning import mended
from mpmap.pipeline.instrument import corrected
from mpmap.pipeline.loading import Loaded
from mpmap.pipeline.mapper import skies
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.problem import problem_of
from mpmap.tod.dataset import Dataset
from mpmap.tod.preprocess.dipole import without_dipole
from mpmap.tod.preprocess.gains import calibrated, detectors_of
from mpmap.tod.selection import LeftOut
from mpmap.tod.streams import Chunk, Stream

_SLACK = 0.02  # a row of the table that overlaps less of a chunk does not apply to it


def calibrate(
    loaded: Loaded, options: MapOptions, context: Context
) -> tuple[Loaded, tuple[Gain, ...] | None]:
    """Divide by the gains and correct the instrument; also give any fitted gains. Collective."""
    loaded, fitted = _divided(loaded, options, context)
    return corrected(loaded, options, context), fitted


def _divided(
    loaded: Loaded, options: MapOptions, context: Context
) -> tuple[Loaded, tuple[Gain, ...] | None]:
    if options.gains == "none":
        return loaded, None
    dataset, comm, fitted = loaded.dataset, context.comm, None
    detectors = [one for stream in dataset.streams for one in detectors_of(stream)]
    if options.gains == "fit":
        # The orbital dipole is no part of the sky, against which the gains are fitted.
        steady = detectors if options.dipole == "none" else without_dipole(detectors, "orbital")
        rows = _fitted(steady, loaded, options, context)
        fitted = in_order(rows)
        _announce(summary(fitted, comm), context)
    else:
        rows = _given(detectors, dataset, loaded.gains_file, options.gains, comm)
    streams, gains, left_out, remaining = [], [], list(dataset.left_out), iter(rows)
    for stream in dataset.streams:
        own = [next(remaining).gain for _ in detectors_of(stream)]
        if all(own):
            streams.append(stream)
            gains += own
        else:
            left_out.append(LeftOut.of(stream, "without a response to the sky (a gain of 0)"))
    if not comm.total(len(streams)):
        raise InputError("nothing is left to map: every detector has a gain of 0")
    streams = calibrated(streams, gains, loaded.noise_file is None, comm)
    return replace(loaded, dataset=replace(dataset, streams=streams, left_out=left_out)), fitted


def _fitted(
    streams: Sequence[Stream], loaded: Loaded, options: MapOptions, context: Context
) -> list[Gain]:
    mapped, solved = skies(loaded.dataset, options, loaded.mask, context)
    sky, unsaved = replace(mapped, mask=solved.mask), replace(context, checkpoints=None)
    with context.progress.stage("gains", whole=True):
        found = fit_gains(problem_of(mended(streams, sky.grid, context), sky, options, unsaved))
    rows = []
    for stream, gain, error, source in zip(streams, *(c.tolist() for c in found), strict=True):
        chunk, error = stream.chunk, None if math.isnan(error) else error
        times = float(chunk.start_time), float(chunk.start_time + chunk.seconds)
        rows.append(Gain(stream.detector, gain, chunk.observation, *times, error, source))
    return rows


def as_fitted(rows: Sequence[Gain] | None, comm: Communicator) -> list[Fitted]:
    """All ranks' gains, if they were fitted. Collective."""
    if rows is None:
        return []
    own = [
        Fitted("gain", r.detector, r.observation, r.start or 0.0, r.stop or 0.0, 0, r.gain, error)
        for r in rows
        for error in [math.inf if r.error is None else r.error]
    ]
    return comm.combine(own, lambda some, more: some + more)


def summary(rows: Sequence[Gain], comm: Communicator) -> dict[str, Any]:
    """What a run's record says of all ranks' fitted gains. Collective."""
    known = [row for row in rows if row.error is not None]
    squares = [sum((row.gain - 1) ** 2 for row in known), sum((r.error or 0) ** 2 for r in known)]
    *sums, count = comm.sum(np.array([*squares, len(known)], float))
    scatter, error = np.sqrt(np.divide(sums, max(count, 1))).tolist()
    kinds = ("atmosphere", "sky", "both", "none", "blind")
    counts = Counter(row.source if row.gain else "blind" for row in rows)
    totals = comm.sum(np.array([counts[kind] for kind in kinds], np.int64)).tolist()
    return {"scatter": scatter, "error": error, "streams": dict(zip(kinds, totals, strict=True))}


def _announce(about: dict[str, Any], context: Context) -> None:
    counts, progress = about["streams"], context.progress
    air, sky = (counts[kind] + counts["both"] for kind in ("atmosphere", "sky"))
    if air or sky:
        text = (
            f"the gains scatter by {about['scatter']:.2%}, with errors of {about['error']:.2%}; "
            f"the atmosphere measured {air:,} of them, and the sky {sky:,}"
        )
        if about["error"] > about["scatter"]:
            text += (
                "; they were drawn towards 1, and the true ones may differ by as much as the errors"
            )
        progress.say(text)
    if counts["none"]:
        progress.warn(
            f"the gains of {counts['none']:,} of {sum(counts.values()):,} streams cannot be "
            "fitted, and stay 1: they share neither an atmosphere nor a bright sky with others"
        )


def _given(
    streams: Sequence[Stream], dataset: Dataset, path: str | None, given: Any, comm: Communicator
) -> list[Gain]:
    """Each stream's gain, from the file at `path` or else the `given` table. Collective."""
    origin = path or "option 'gains'"
    table = comm.on_first(lambda: read_gains(path)) if path else given
    by_name: dict[tuple[str | None, str], list[Gain]] = defaultdict(list)
    for row in table:
        by_name[row.observation, row.detector].append(row)
    renamed = saved_names(dataset.nameless, {name: None for name, _ in by_name if name})
    rows = []
    with comm.together():
        for stream in streams:
            chunk, name = stream.chunk, stream.detector
            own = by_name[renamed.get(chunk.observation, chunk.observation), name]
            found = [row for row in own or by_name[None, name] if _covers(row, chunk)]
            where = (
                f"detector {name} of observation {chunk.observation} at {chunk.start_time:.0f} s"
            )
            if not found:
                raise InputError(f"{origin}: there is no gain for {where}")
            if len({row.gain for row in found}) > 1:
                raise InputError(
                    f"{origin}: there are {len(found)} gains for {where}; a chunk takes one, so "
                    "give the chunk with which they were fitted"
                )
            rows.append(found[0])
    return rows


def _covers(row: Gain, chunk: Chunk) -> bool:
    start = chunk.start_time if row.start is None else max(row.start, chunk.start_time)
    stop = min(chunk.start_time + chunk.seconds, math.inf if row.stop is None else row.stop)
    return stop - start > _SLACK * chunk.seconds
