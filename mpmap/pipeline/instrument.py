"""The options `fit` and `fit_maps`: fit the instrument to the sky, and correct the data set."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpmap._core.fitted import Fitted, in_time_order
from mpmap.errors import InputError
from mpmap.estimators.fitted import merge_rows
from mpmap.estimators.instrument.combine import Chunks
from mpmap.estimators.instrument.common_mode import CommonMode
from mpmap.estimators.instrument.fit import Fit, InstrumentFit
from mpmap.estimators.instrument.preparation import alive_streams, on_fullest_sky
from mpmap.estimators.instrument.slots import Slots
from mpmap.estimators.instrument.state import Instrument
from mpmap.model import instrument as known
from mpmap.model.instrument import Parameter
from mpmap.model.template import MOST_COLUMNS
from mpmap.parallel.context import Context
from mpmap.pipeline.cleaning import mended
from mpmap.pipeline.loading import Loaded
from mpmap.pipeline.mapper import skies
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.problem import problem_of
from mpmap.pixels.layers import plane_of
from mpmap.tod.bands import by_band
from mpmap.tod.preprocess.dipole import without_dipole
from mpmap.tod.preprocess.gains import calibrated, detectors_of, paired_again
from mpmap.tod.streams import Stream

_DRAWS = 10  # noise realisations, which give the error of the values' common mean to 25%
_PARAMETERS = {
    "gain": [known.GAIN],
    "efficiency": [known.EFFICIENCY],
    "angle": [known.ANGLE],
    "lag": [known.LAG],
    "pointing": [known.POINTING],
    "beam": [known.BEAM_WIDTH, known.BEAM_SHAPE],
}


def corrected(loaded: Loaded, options: MapOptions, context: Context) -> Loaded:
    """Fit and correct the instrument, and subtract the dipole, as `options` ask. Collective."""
    streams, records = list(loaded.dataset.streams), list[Fitted]()
    parts = [list(range(len(streams)))] if options.fit or options.fit_maps else []
    if parts and options.bands == "separate":
        parts = list(by_band(streams, context.comm).values())
    for part in parts:
        own, found = _corrected([streams[s] for s in part], loaded, options, context)
        records += found
        for s, stream in zip(part, own, strict=True):
            streams[s] = stream
    if options.dipole != "none":
        streams = without_dipole(streams, options.dipole)
    return replace(loaded, dataset=replace(loaded.dataset, streams=streams), fitted=tuple(records))


def _corrected(
    streams: list[Stream], loaded: Loaded, options: MapOptions, context: Context
) -> tuple[list[Stream], tuple[Fitted, ...]]:
    """Fit `streams` that see one sky, and return them corrected, with the fitted values."""
    comm = context.comm
    detectors = [one for stream in streams for one in detectors_of(stream)]
    whole = Instrument.nominal(
        _parameters(loaded, options), Slots(detectors, options.fit_every, comm)
    )
    with comm.together():
        _check(whole, options)
    with context.progress.stage("fit", whole=True):
        fit = _fitted(whole, loaded, options, context)
    records = _records(fit)
    _announce(records, fit, context)
    instrument = fit.instrument
    if known.GAIN in instrument.parameters:
        # A stream is divided by its mean gain. What changes within it scales the pointing, since
        # dividing by that would turn the stream's level into steps.
        values, slots = instrument.values.copy(), instrument.slots
        gains = values[:, instrument.spans[known.GAIN]]
        means = np.array([gains[slots.rows(s)].mean() for s in range(len(detectors))])
        gains /= slots.spread(means)[:, None]
        streams = calibrated(streams, means.tolist(), loaded.noise_file is None, comm)
        instrument = replace(instrument, values=values)
    detectors = instrument.pointed([one for stream in streams for one in detectors_of(stream)])
    if fit.sky is not None:
        detectors = instrument.subtracted(detectors, fit.sky)
    return paired_again(streams, detectors), records


def _parameters(loaded: Loaded, options: MapOptions) -> list[Parameter]:
    names = {*options.fit, *["pointing"] * ("beam" in options.fit)}  # a beam's centre is part of it
    found = [one for name, some in _PARAMETERS.items() if name in names for one in some]
    if options.pair_difference:  # a pair has one pointing, so the leaked sky is subtracted instead
        moving = (known.LAG, known.POINTING)
        found = [replace(one, acts="subtracted") if one in moving else one for one in found]
    return found + [known.amplitude_of(name, given) for name, given in loaded.fit_maps.items()]


def _check(instrument: Instrument, options: MapOptions) -> None:
    slots, width = instrument.slots, instrument.values.shape[1]
    for stream, edges in zip(slots.streams, slots.edges, strict=True):
        header, pieces = stream.source.header, len(edges) - 1
        for name in options.fit:
            if name in ("angle", "efficiency") and not header.polarised:
                raise InputError(f"{header.origin}: fit '{name}' needs polarisation angles")
            if name in ("lag", "pointing", "beam") and header.nside is not None:
                raise InputError(
                    f"{header.origin}: fit '{name}' needs directions, not only pixel numbers"
                )
        most = 1 if options.pair_difference and "gain" in options.fit else MOST_COLUMNS // width
        if pieces > most:
            raise InputError(
                f"{header.origin}: fit_every cuts a chunk into {pieces:,} pieces, and with these "
                f"options the limit is {most:,}; raise it, or shorten the chunks with chunk"
            )


def _fitted(whole: Instrument, loaded: Loaded, options: MapOptions, context: Context) -> Fit:
    """Fit the streams of `whole`. Dead ones keep their nominal values, with infinite variance."""
    mapped, solved = skies(loaded.dataset, options, loaded.mask, context)
    sky, comm = replace(mapped, grid=plane_of(mapped.grid), mask=solved.mask), context.comm
    streams = mended(whole.slots.streams, sky.grid, context)
    problem = problem_of(streams, sky, options, replace(context, checkpoints=None))
    alive, data, _ = alive_streams(problem)
    values, variances = whole.values.copy(), np.full(whole.values.shape, np.inf)
    if not comm.total(len(alive)):
        return Fit(whole, variances, [], None)
    problem = replace(problem, streams=[streams[s] for s in alive])
    noise = CommonMode(data, Chunks(problem.streams, comm))
    del data
    first = Instrument.nominal(whole.parameters, Slots(problem.streams, options.fit_every, comm))
    dipole = None if options.dipole == "none" else options.dipole
    fit = on_fullest_sky(
        problem, lambda one: InstrumentFit(one, first, noise, dipole).run(_DRAWS, True)
    )
    rows = whole.slots.spread(np.isin(np.arange(len(streams)), alive))
    values[rows], variances[rows] = fit.instrument.values, fit.variances
    return fit._replace(instrument=replace(whole, values=values), variances=variances)


def _records(fit: Fit) -> tuple[Fitted, ...]:
    """The fitted values of all ranks, with their errors, in time order. Collective."""
    instrument, slots = fit.instrument, fit.instrument.slots
    found: dict[tuple[object, ...], Fitted] = {}
    names = [
        (one.name, one.first_index + k) for one in instrument.parameters for k in range(one.width)
    ]
    for s, stream in enumerate(slots.streams):
        times = (stream.chunk.start_time + slots.edges[s] / stream.chunk.sample_rate).tolist()
        observation = None if slots.every == "run" else stream.chunk.observation
        rows = zip(instrument.values[slots.rows(s)], fit.variances[slots.rows(s)], strict=True)
        for piece, (values, variances) in enumerate(rows):
            where = stream.detector, observation, times[piece], times[piece + 1]
            for (name, index), value, variance in zip(names, values, variances, strict=True):
                row = Fitted(name, *where, index, float(value), math.sqrt(variance))
                merge_rows(found, {(slots.key(stream), piece, name, index): row})
    return in_time_order(slots.comm.combine(found, merge_rows).values())


def _announce(records: Sequence[Fitted], fit: Fit, context: Context) -> None:
    progress = context.progress
    if not fit.settled:
        progress.warn("the fit of the instrument did not settle, so the data are not corrected")
        return
    for name in dict.fromkeys(one.name for one in fit.instrument.parameters):
        rows = [row for row in records if row.parameter == name]
        measured = np.array([(r.value, r.error) for r in rows if r.error < math.inf]).reshape(-1, 2)
        nominal = next(one.nominal for one in fit.instrument.parameters if one.name == name)
        if len(measured):
            scatter, error = np.sqrt(np.mean((measured - [nominal, 0.0]) ** 2, axis=0))
            held = f"; the data do not tell their mean, which is held at {nominal:g}"
            progress.say(
                f"the fitted values of {name} are {scatter:.2g} rms from {nominal:g}, with errors "
                f"of {error:.2g}" + held * any(one.name == name for one in fit.held)
            )
        if missing := len(rows) - len(measured):
            progress.warn(
                f"{missing:,} of the {len(rows):,} values of {name} cannot be fitted, and stay "
                f"{nominal:g}: the sky is too faint in them, or no other stream sees it"
            )
