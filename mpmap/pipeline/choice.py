"""Choosing what the options leave to `auto`, from the noise model and the scan.

Constant baselines of 1 s under the per-detector prior stay unless they are forecast to leave 5%
more noise than the best choice, and pixels stay flat unless 2% of the sky would be lost.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from mpmap.binning.data import MapSpec
from mpmap.errors import InputError
from mpmap.noise.forecast import rough_share
from mpmap.noise.models import FEW_MODES
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline import memory
from mpmap.pipeline.forecast import MapForecast
from mpmap.pipeline.options import MapOptions
from mpmap.tod.streams import Stream

MOST_LOSS = 0.02  # the share of a smooth sky that flat pixels may lose
_MOST_LOSS_ACROSS = 0.1  # of the few waves that run across a scan that is not cross-linked
_MOST_NOISE = 1.05  # the plainest choice stays if its noise over the least possible is lower
_CLOSE = 1.01  # over the least noise: shorter baselines would gain nothing that matters
_CLOSE_IF_DEAR = 1.03  # for baselines of two samples, beyond which the pointing is not compressed
_LARGE_LOSS = 0.05  # with flat pixels and no prior, which draws a warning
_STEEP_LOSS = 0.1  # with flat pixels, which marks the noise as steep
_CURVED = 0.6  # what slopes miss is forecast at this multipole x pixel size
_SHORTFALL, _SHORTFALL_UNDER_MANY = 2.0, 6.0  # the measured loss with slopes, over its forecast
_HIDDEN = 1e-3  # the measured loss with slopes under many modes, for each detector
_KEPT_LOSS = 0.005  # that a prior on the curvatures may cost
_LOST = "flat pixels would lose {:.0%} of a smooth sky at l = {:.0f}"
_IF_FLAT = "if the sky is constant within pixels, set subpixel to 'none'"


@dataclass(frozen=True)
class Choice:
    options: MapOptions
    """With nothing left to `auto`."""
    curvature_prior: float | None = None
    """As in MapSpec, if pixels have curvature as well as slopes."""
    reasons: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    loss: float = 0.0
    """The share of a smooth sky that the map is forecast to lose, if its pixels stay flat."""

    def __str__(self) -> str:
        o = self.options
        parts = [f"method {o.method}"]
        if o.method == "destripe":
            parts.append(f"{o.basis} baselines of {o.seconds:.3g} s")
        if o.method in ("destripe", "ml"):
            parts += [f"prior {o.prior}", f"subpixel {o.subpixel}"]
        if self.curvature_prior is not None:
            parts[-1] += " with curvature"
        return ", ".join(parts) + "".join(f"; {reason}" for reason in self.reasons)


def plainest(options: MapOptions) -> MapOptions:
    """`options`, with the simplest value in place of each `auto`."""
    prior = "detector" if options.modes is None else "correlated"
    plain = {"method": "destripe", "baseline": 1.0, "basis": "constant", "subpixel": "none"}
    chosen = (plain | {"prior": prior}).items()
    return replace(options, **{k: v for k, v in chosen if getattr(options, k) == "auto"})  # type: ignore[arg-type]


def may_correlate(options: MapOptions) -> bool:
    usable = options.solves_for_noise and not options.has_higher_order
    return options.prior == "correlated" or (options.prior == "auto" and usable)


def choose(
    streams: Sequence[Stream],
    sky: MapSpec,
    options: MapOptions,
    comm: Communicator,
    needs_offsets: bool = False,
) -> Choice:
    """Replace each `auto` in `options`. The streams must have their noise models. Collective."""
    coarse = [s.source.header.origin for s in streams if s.source.header.nside is not None]
    numbered = comm.combine(next(iter(coarse), None), lambda one, other: one or other)
    if options.subpixel == "linear" and (numbered or "I" not in sky.stokes):
        cause = f"{numbered} has only pixel numbers" if numbered else "there is no map of I"
        raise InputError(f"subpixel 'linear' needs I and each sample's own direction, but {cause}")
    if not options.solves_for_noise:
        return Choice(plainest(options))
    forecast = MapForecast(streams, sky.grid, comm)
    if options.prior == "none":
        is_open = options.subpixel == "auto" and "I" in sky.stokes and forecast.forecasts
        warnings = _without_prior(forecast, plainest(options), numbered) if is_open else ()
        return Choice(plainest(options), warnings=warnings)
    if not forecast.forecasts:
        has_modes = comm.total(any(stream.model.modes for stream in streams))
        shared = has_modes and may_correlate(options)
        return Choice(plainest(replace(options, prior="correlated") if shared else options))
    choice = _choose_offsets(forecast, streams, options, needs_offsets, comm)
    return _choose_pixels(forecast, choice, options, numbered) if "I" in sky.stokes else choice


def _without_prior(
    forecast: MapForecast, options: MapOptions, numbered: str | None
) -> tuple[str, ...]:
    """A warning if much sky is lost. Without a prior, pixels stay flat as in other destripers."""
    if (loss := forecast.loss(options, forecast.longest, slopes=False)) < _LARGE_LOSS:
        return ()
    lost = _LOST.format(loss, forecast.longest)
    slopes = "" if numbered else "set subpixel to 'linear', or "
    return (f"{lost}: without a prior, {slopes}lengthen the baseline; {_IF_FLAT}",)


def _choose_offsets(
    forecast: MapForecast,
    streams: Sequence[Stream],
    options: MapOptions,
    needs_offsets: bool,
    comm: Communicator,
) -> Choice:
    plain = plainest(options)
    if options.has_higher_order:
        return Choice(plain)
    best = replace(plain, poly_order=None, poly_order_qu=None, ground=None, ground_directions=False)
    best = replace(
        best, method="ml", ground_bins=0, hwp_harmonics=(), hwp_drift=None, airmass=0, templates=()
    )
    if options.prior == "auto" and any(len(f.modes) for f in forecast.forecasts):
        best = replace(best, prior="correlated")
    if (excess := forecast.noise(plain, best)) < _MOST_NOISE and options.method != "ml":
        return Choice(plain, reasons=("this is within 5% of the least noise",))
    if forecast.noise(replace(best, prior=plain.prior), best) > _CLOSE:
        plain = replace(plain, prior=best.prior)
    best = replace(best, prior=plain.prior)
    tried: list[tuple[float, MapOptions]] = []
    for one in _candidates(options, plain, max(forecast.rates)):
        tried.append((forecast.noise(replace(one, method="destripe"), best), one))
        if tried[-1][0] < (_CLOSE if one.seconds * max(forecast.rates) > 2.5 else _CLOSE_IF_DEAR):
            break
    left, chosen = min(tried, key=lambda pair: round(pair[0], 2))
    if options.method == "ml":
        return Choice(chosen)
    free = options.method == options.baseline == options.basis == "auto"
    if free and not (needs_offsets or options.has_templates):
        every_sample = round(chosen.seconds * max(forecast.rates)) == 1
        chosen = replace(chosen, method="ml") if every_sample else chosen
    if len(tried) > 1:
        chunks = [stream.chunk for stream in streams]
        memory.check_choice(chunks, chosen, tried, forecast.samples_a_pixel, comm)
    reasons = [f"the plainest choice would leave {excess:.3g} times the least noise"]
    warnings = []
    if left > 2 and not options.baseline == options.basis == "auto":
        warnings.append(
            "with the baseline and basis that were asked for, the map is forecast to be "
            f"{left:.2g} times noisier than need be"
        )
    return Choice(chosen, reasons=tuple(reasons), warnings=tuple(warnings))


def _candidates(options: MapOptions, plain: MapOptions, rate: float) -> Iterator[MapOptions]:
    """The baseline lengths and bases to try at this sample `rate` in Hz, the cheapest first."""
    lengths = [plain.seconds]
    while options.baseline == "auto" and round(lengths[-1] * rate) > 1:
        lengths.append(max(round(lengths[-1] * rate * 0.55), 1) / rate)
    for seconds in lengths:
        # The prior of a constant baseline is that of a continuous mean, which needs some samples.
        is_long = seconds == lengths[0] or seconds * rate > 4
        bases = ("constant", "linear") if is_long else ("linear",)
        for basis in bases if options.basis == "auto" else (options.basis,):
            yield replace(plain, baseline=seconds, basis=basis)  # type: ignore[arg-type]


def _choose_pixels(
    forecast: MapForecast, choice: Choice, options: MapOptions, numbered: str | None
) -> Choice:
    chosen, wave = choice.options, forecast.longest
    loss = forecast.loss(chosen, wave, slopes=False)
    lost = _LOST.format(loss, wave)
    # Many modes hide large scales far better than the forecast assumes, so pixels then always get
    # curvature. A few detectors have many modes only in a saved model whose modes each cover one
    # band of frequency, and those matter only under steep noise.
    many = chosen.prior == "correlated" and any(
        len(f.modes) > FEW_MODES and (f.detectors > FEW_MODES or loss > _STEEP_LOSS)
        for f in forecast.forecasts
    )
    why = lost if loss > MOST_LOSS else "flat pixels would lose large scales under many modes"
    is_lossy = options.subpixel == "auto" and (loss > MOST_LOSS or many)
    is_open = options.subpixel == "auto" and not (is_lossy or numbered)
    if is_open and (across := forecast.loss_across(chosen)) > _MOST_LOSS_ACROSS:
        is_lossy, why = True, f"{_LOST.format(across, wave)} across the scan"
    # The pixel window takes this much from any map, even under white noise, so it needs no warning.
    window = rough_share(wave * forecast.resolution, slopes=False)
    if is_lossy and not numbered:
        choice = replace(choice, reasons=(*choice.reasons, why))
        chosen = replace(chosen, subpixel="linear")
    elif is_lossy and (many or loss - window > MOST_LOSS):
        advice = (
            f"{numbered} has only pixel numbers, so give directions or quaternions, or lengthen "
            f"the baseline; {_IF_FLAT}"
        )
        choice = replace(choice, warnings=(*choice.warnings, f"{why}: {advice}"))
    elif options.subpixel == "none" and loss > MOST_LOSS:
        choice = replace(choice, reasons=(*choice.reasons, lost.replace("would ", "")))
    left = forecast.loss(chosen, max(wave, _CURVED / forecast.resolution), slopes=True)
    left *= _SHORTFALL_UNDER_MANY if many else _SHORTFALL
    if many:
        left = max(left, _HIDDEN * max(f.detectors for f in forecast.forecasts))
    # With free curvatures, a pixel could fit each of a few crossing tracks separately, and would
    # no longer tie their offsets together. Their prior is set to lose `_KEPT_LOSS` of the sky.
    curved = (left > MOST_LOSS or many) and chosen.subpixel == "linear"
    choice = replace(choice, loss=0.0 if chosen.subpixel == "linear" else loss)
    return replace(choice, options=chosen, curvature_prior=_KEPT_LOSS / left if curved else None)


def with_slopes(sky: MapSpec, options: MapOptions, curvature_prior: float | None = None) -> MapSpec:
    """`sky` with the subpixel terms that chosen `options` call for."""
    order = (options.subpixel == "linear") + (curvature_prior is not None)
    return replace(sky, order=order, curvature_prior=curvature_prior or 0.0)
