"""Choosing what the options leave to `auto`, from the noise model and the scan.

Constant baselines of 1 s under the per-detector prior stay unless they are forecast to leave 5%
more noise than the best choice, and pixels stay flat unless 2% of the sky would be lost.
"""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from mpmap.binning.components import CURVATURE, SLOPES, STOKES
from mpmap.binning.data import MapSpec
from mpmap.errors import InputError
from mpmap.noise.models import FEW_MODES
from mpmap.options import MapOptions
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline import memory
from mpmap.pipeline.outlook import Outlook
from mpmap.tod.streams import Stream

MOST_LOSS, _MOST_NOISE, _CLOSE = 0.02, 1.05, 1.01
_CLOSE_IF_DEAR = 1.03  # for baselines of two samples, beyond which the pointing is not compressed
_LARGE_LOSS, _STEEP_LOSS = 0.05, 0.1  # with flat pixels
_CURVED = 0.6  # what slopes miss is forecast at this multipole x pixel size
_SHORTFALL = 2.0  # of that forecast, as measured
_LOST = "flat pixels would lose {:.0%} of a smooth sky at l = {:.0f}"
_IF_FLAT = "if the sky is constant within pixels, set subpixel to 'none'"


@dataclass(frozen=True)
class Choice:
    options: MapOptions
    """With nothing left to `auto`."""
    curved: bool = False
    """Whether pixels have curvature as well as slopes."""
    reasons: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __str__(self) -> str:
        o = self.options
        parts = [f"method {o.method}"]
        if o.method == "destripe":
            parts.append(f"{o.basis} baselines of {o.seconds:.3g} s")
        if o.method in ("destripe", "ml"):
            parts += [f"prior {o.prior}", f"subpixel {o.subpixel}"]
        if self.curved:
            parts[-1] += " with curvature"
        return ", ".join(parts) + "".join(f"; {reason}" for reason in self.reasons)


def plainest(options: MapOptions) -> MapOptions:
    """`options`, with the simplest value in place of each `auto`."""
    prior = "detector" if options.modes is None else "correlated"
    plain = {"method": "destripe", "baseline": 1.0, "basis": "constant", "subpixel": "none"}
    chosen = (plain | {"prior": prior}).items()
    return replace(options, **{k: v for k, v in chosen if getattr(options, k) == "auto"})  # type: ignore[arg-type]


def may_correlate(options: MapOptions) -> bool:
    usable = options.method not in ("bin", "filter") and not options.is_rich
    return options.prior == "correlated" or (options.prior == "auto" and usable)


def choose(
    streams: Sequence[Stream],
    sky: MapSpec,
    options: MapOptions,
    comm: Communicator,
    needs_offsets: bool = False,
) -> Choice:
    """For streams that have their noise models. Collective."""
    coarse = [s.source.header.origin for s in streams if s.source.header.nside is not None]
    numbered = comm.combine(next(iter(coarse), None), lambda one, other: one or other)
    if options.subpixel == "linear" and (numbered or "I" not in sky.stokes):
        cause = f"{numbered} has only pixel numbers" if numbered else "there is no map of I"
        raise InputError(f"subpixel 'linear' needs I and each sample's own direction, but {cause}")
    if options.method in ("bin", "filter"):
        return Choice(plainest(options))
    outlook = Outlook(streams, sky.grid, comm)
    if options.prior == "none":
        is_open = options.subpixel == "auto" and "I" in sky.stokes and outlook.forecasts
        warnings = _without_prior(outlook, plainest(options), numbered) if is_open else ()
        return Choice(plainest(options), warnings=warnings)
    if not outlook.forecasts:
        shared = comm.total(any(stream.model.modes for stream in streams)) and may_correlate(
            options
        )
        return Choice(plainest(replace(options, prior="correlated") if shared else options))
    choice = _choose_offsets(outlook, streams, options, needs_offsets, comm)
    return _choose_pixels(outlook, choice, options, numbered) if "I" in sky.stokes else choice


def _without_prior(outlook: Outlook, options: MapOptions, numbered: str | None) -> tuple[str, ...]:
    """Pixels stay flat, as in other destripers, so a large loss can only be told of."""
    if (loss := outlook.loss(options, outlook.longest, slopes=False)) < _LARGE_LOSS:
        return ()
    lost = _LOST.format(loss, outlook.longest)
    slopes = "" if numbered else "set subpixel to 'linear', or "
    return (f"{lost}: without a prior, {slopes}lengthen the baseline; {_IF_FLAT}",)


def _choose_offsets(
    outlook: Outlook,
    streams: Sequence[Stream],
    options: MapOptions,
    needs_offsets: bool,
    comm: Communicator,
) -> Choice:
    plain = plainest(options)
    if options.is_rich:
        return Choice(plain)
    best = replace(plain, method="ml", ground_bins=0, hwp_harmonics=(), airmass=False)
    if options.prior == "auto" and any(len(f.modes) for f in outlook.forecasts):
        best = replace(best, prior="correlated")
    if (excess := outlook.noise(plain, best)) < _MOST_NOISE and options.method != "ml":
        return Choice(plain, reasons=("this is within 5% of the least noise",))
    if outlook.noise(replace(best, prior=plain.prior), best) > _CLOSE:
        plain = replace(plain, prior=best.prior)
    best = replace(best, prior=plain.prior)
    tried: list[tuple[float, MapOptions]] = []
    for one in _candidates(options, plain, max(outlook.rates)):
        if tried and not _fits(streams, one, comm):
            break
        tried.append((outlook.noise(replace(one, method="destripe"), best), one))
        if tried[-1][0] < (_CLOSE if one.seconds * max(outlook.rates) > 2.5 else _CLOSE_IF_DEAR):
            break
    left, chosen = min(tried, key=lambda pair: round(pair[0], 2))
    if options.method == "ml":
        return Choice(chosen)
    free = options.method == options.baseline == options.basis == "auto"
    if free and not (needs_offsets or options.has_templates):
        every_sample = round(chosen.seconds * max(outlook.rates)) == 1
        likelihood = replace(chosen, method="ml")
        if every_sample and _fits(streams, likelihood, comm):
            chosen = likelihood
    reasons = [f"the plainest choice would leave {excess:.3g} times the least noise"]
    warnings = []
    if left > 2:
        cause = "the memory at hand" if free else "the baseline and basis that were asked for"
        warnings.append(
            f"with {cause}, the map is forecast to be {left:.2g} times noisier than need be"
        )
    return Choice(chosen, reasons=tuple(reasons), warnings=tuple(warnings))


def _candidates(options: MapOptions, plain: MapOptions, rate: float) -> Iterator[MapOptions]:
    """The cheapest first."""
    lengths = [plain.seconds]
    while options.baseline == "auto" and round(lengths[-1] * rate) > 1:
        lengths.append(max(round(lengths[-1] * rate * 0.55), 1) / rate)
    for seconds in lengths:
        # The prior of a constant baseline is that of a continuous mean, which needs some samples.
        bases = (
            ("constant", "linear") if seconds == lengths[0] or seconds * rate > 4 else ("linear",)
        )
        for basis in bases if options.basis == "auto" else (options.basis,):
            yield replace(plain, baseline=seconds, basis=basis)  # type: ignore[arg-type]


def _fits(streams: Sequence[Stream], options: MapOptions, comm: Communicator) -> bool:
    neighbours = min(comm.size, os.cpu_count() or 1)
    needed = memory.bytes_needed((stream.chunk for stream in streams), options, 4.0)
    return not comm.total(needed > 0.7 * memory.machine_memory() / neighbours)


def _choose_pixels(
    outlook: Outlook, choice: Choice, options: MapOptions, numbered: str | None
) -> Choice:
    chosen, wave = choice.options, outlook.longest
    loss = outlook.loss(chosen, wave, slopes=False)
    lost = _LOST.format(loss, wave)
    # With many modes, long waves have far less weight than the forecast can tell.
    # Those of a few detectors are many only over all bands, and count only under steep noise.
    many = chosen.prior == "correlated" and any(
        len(f.modes) > FEW_MODES and (f.detectors > FEW_MODES or loss > _STEEP_LOSS)
        for f in outlook.forecasts
    )
    why = lost if loss > MOST_LOSS else "flat pixels would lose large scales under many modes"
    is_lossy = options.subpixel == "auto" and (loss > MOST_LOSS or many)
    if is_lossy and not numbered:
        choice = replace(choice, reasons=(*choice.reasons, why))
        chosen = replace(chosen, subpixel="linear")
    elif is_lossy:
        advice = (
            f"{numbered} has only pixel numbers, so give directions or quaternions, or lengthen "
            f"the baseline; {_IF_FLAT}"
        )
        choice = replace(choice, warnings=(*choice.warnings, f"{why}: {advice}"))
    elif options.subpixel == "none" and loss > MOST_LOSS:
        choice = replace(choice, reasons=(*choice.reasons, lost.replace("would ", "")))
    left = outlook.loss(chosen, max(wave, _CURVED / outlook.resolution), slopes=True)
    curved = _SHORTFALL * left > MOST_LOSS or many
    return replace(choice, options=chosen, curved=curved and chosen.subpixel == "linear")


def with_slopes(sky: MapSpec, options: MapOptions, curved: bool = False) -> MapSpec:
    """`sky` with the components that chosen `options` call for."""
    further = SLOPES * (options.subpixel == "linear") + CURVATURE * curved
    return replace(sky, components=STOKES + further)
