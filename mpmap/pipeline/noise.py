"""Estimating the noise from the data themselves.

Each round destripes with the model so far, takes that sky out of the samples, and fits a new model
to what is left. The first round has only a guessed model. Under a steep atmosphere, subtracting its
map adds noise, and the first model is then fitted to the raw samples.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpmap.binning.data import MapSpec
from mpmap.errors import InputError
from mpmap.io.runs.noise_file import ChunkNoise
from mpmap.noise.fit import estimate
from mpmap.noise.fit.estimate import Measurement
from mpmap.noise.models import DetectorNoise
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.context import Context
from mpmap.pipeline import noise_checkpoint
from mpmap.pipeline.choice import Choice, choose, may_correlate, plainest, with_slopes
from mpmap.pipeline.detector_cuts import screen
from mpmap.pipeline.noise_checkpoint import Fit
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.rounds import Rounds
from mpmap.pipeline.spectra import Spectra
from mpmap.precondition.smooth_sky import SmoothSky
from mpmap.tod.selection import LeftOut
from mpmap.tod.streams import Stream, chunk_rows

_TOLERANCE, _MOST_ITERATIONS = 1e-4, 200
_STEEP_TOLERANCE = 1e-5  # where the right-hand side is nearly all atmosphere
_MOST_ROUNDS, _SETTLED = 5, 0.05  # rounds end once the mean log power changes by less than this
_BRIGHT_SHARE = 0.25
_SLOWEST = 12  # cycles in a chunk, below which a spectrum is too poorly measured to compare


@dataclass(frozen=True)
class Estimate:
    streams: list[Stream]
    """The streams that are alive, with their new models."""
    left_out: list[LeftOut]
    chunks: list[ChunkNoise]
    """The models of whole chunks, each held by one rank."""
    smooth_sky: SmoothSky | None
    """The last round's coarse-grid correction, if the map's preconditioner can reuse it."""


def estimate_noise(
    streams: Sequence[Stream], sky: MapSpec, options: MapOptions, context: Context
) -> Estimate:
    """Fit a model, with shared modes if the prior may be "correlated". Collective."""
    comm, modes = context.comm, options.modes if may_correlate(options) else 0
    rates = (stream.chunk.sample_rate for stream in streams)
    shortest = 5 / comm.combine(min(rates, default=math.inf), min)
    free = replace(
        options,
        method="destripe",
        prior="detector" if modes == 0 else "correlated",
        baseline="auto",
        basis="auto",
        order=None,
        modes=modes or None,
        gap_fill="mean",
        solver="pcg",
        tol=_TOLERANCE,
        max_iterations=_MOST_ITERATIONS,
    )
    # A source that is missed here is learned as noise, while a pixel too many costs little.
    sky = replace(sky, bright_share=_BRIGHT_SHARE)
    first = plainest(replace(free, baseline=max(min(options.seconds, 1.0), shortest)))
    with context.progress.stage("noise", whole=True):
        saved = noise_checkpoint.load(streams, context)
        if saved and saved.final:
            return Estimate(saved.streams, saved.left_out, saved.chunks, None)
        alive, left_out = screen(streams, sky.grid, first.seconds, context)
        spectra = Spectra(alive, modes != 0)
        rounds = Rounds(context)
        if spectra.begin(rounds.destriper(alive, sky, first), "noise-flat"):
            free = _with_subpixel(free, alive, sky, comm)
            if free.subpixel == "linear":
                sloped = with_slopes(sky, free)
                spectra.begin(rounds.destriper(alive, sloped, first), "noise-sloped")
        before = math.inf
        for number in itertools.count(saved.number if saved else 0):
            if saved and number == saved.number:
                chunks, models = saved.chunks, [stream.model for stream in saved.streams]
            else:
                chunks, models = _fit(alive, spectra.measured, modes, context)
            alive = [replace(s, noise=model) for s, model in zip(alive, models, strict=True)]
            level = comm.total(sum(map(_log_determinant, chunks))) / max(comm.total(len(alive)), 1)
            if number + 1 >= _MOST_ROUNDS or abs(level - before) < _SETTLED:
                break
            before = level
            noise_checkpoint.save(Fit(alive, chunks, left_out, number, False), context)
            choice = _next_round(alive, sky, free, first, comm)
            solved = with_slopes(sky, choice.options, choice.curvature_prior)
            name = f"noise-round-{number + 1}"
            destriper = rounds.destriper(alive, solved, choice.options)
            has_changed = spectra.measure(destriper, name, rounds.scale)
            del destriper
            if not has_changed:
                break
        noise_checkpoint.save(Fit(alive, chunks, left_out, number, True), context)
    return Estimate(alive, left_out, chunks, rounds.smooth_sky)


def _log_determinant(fit: ChunkNoise) -> float:
    """ln det of the detectors' noise covariance, averaged over ln f, for orthogonal modes.

    Sky that is left in the residuals raises it, even where it adds little to any detector's power.
    """
    fastest = fit.chunk.sample_rate / 2
    frequency = np.geomspace(min(_SLOWEST / fit.chunk.seconds, fastest), fastest, 256)
    own = np.array([row.sigma**2 + row.own.excess(frequency) for row in fit.rows])
    seen = np.square([row.couplings for row in fit.rows]).T @ (1 / own)
    shared = [mode.excess(frequency) for mode in fit.rows[0].modes] * seen if len(seen) else 0.0
    return float(np.log(own).sum() + np.log1p(shared).sum()) / len(frequency)


def _with_subpixel(
    options: MapOptions, streams: Sequence[Stream], sky: MapSpec, comm: Communicator
) -> MapOptions:
    """`options` with subpixel slopes if allowed. Steps between flat pixels would pass for noise."""
    numbered = comm.total(any(stream.source.header.nside for stream in streams))
    allowed = options.subpixel != "none" and "I" in sky.stokes and not numbered
    return replace(options, subpixel="linear" if allowed else "none")


def _next_round(
    streams: Sequence[Stream], sky: MapSpec, free: MapOptions, first: MapOptions, comm: Communicator
) -> Choice:
    """What `auto` chooses for the next round. The `first` round's baseline replaces one of 1 s."""
    choice = choose(streams, sky, free, comm)
    chosen = choice.options
    if chosen.basis == "linear":
        return replace(choice, options=replace(chosen, tol=_STEEP_TOLERANCE))
    if chosen.seconds == 1.0:
        return replace(choice, options=replace(chosen, baseline=first.baseline))
    return choice


def _fit(
    streams: Sequence[Stream], measured: Sequence[Measurement], modes: int | None, context: Context
) -> tuple[list[ChunkNoise], list[DetectorNoise]]:
    """Each chunk's whole model, on the first of its ranks, and each stream's row. Collective."""
    comm, members = context.comm, chunk_rows(streams)
    groups = ChunkGroups(list(members), comm)
    models: dict[int, list[DetectorNoise]] = {}
    parcels: list[tuple[int, tuple[Any, ...]]] = []
    failures = []

    def fit(index: int) -> None:
        rows = members[index]
        chunk, own = streams[rows.start].chunk, measured[rows.start : rows.stop]
        team = groups.team(index, len(rows))
        models[index] = estimate.fit_chunk(chunk.samples, chunk.sample_rate, own, modes, team)
        # The first rank has the modes' spectra already.
        sent = [(model.own, model.couplings) for model in models[index]]
        each = zip(rows, sent, estimate.for_diagnostics(own, team), strict=True)
        first = groups.ranks[index][0]
        parcels.extend((first, (chunk, streams[s].detector, *rest)) for s, *rest in each)

    for index in (shared := groups.shared_in_turn()):
        try:
            fit(index)
        except InputError as error:  # from a spectrum, and so after the team's last message
            failures.append(error)
    with comm.together():
        if failures:
            raise failures[0]
        for index in sorted(members.keys() - shared):
            comm.poll()
            fit(index)
    held = defaultdict(list)
    for chunk, *member in comm.post(parcels):
        held[chunk].append(member)
    fits = []
    for chunk in sorted(held, key=lambda chunk: chunk.index):
        detectors, sent, measurements = zip(*held[chunk], strict=True)
        spectra = models[chunk.index][0].modes
        whole = tuple(DetectorNoise(own, couplings, spectra) for own, couplings in sent)
        shown = estimate.diagnostics(chunk.samples, chunk.sample_rate, measurements)
        fits.append(ChunkNoise(chunk, detectors, whole, *shown))
    return fits, [model for index in members for model in models[index]]
