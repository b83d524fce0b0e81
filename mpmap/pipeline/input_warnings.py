"""Warnings that the headers call for: their own, of lost precision, and of absurd options."""

import math
from collections.abc import Iterator

from mpmap.parallel.context import Context
from mpmap.pipeline.options import MapOptions
from mpmap.tod.dataset import Dataset
from mpmap.tod.precision import Rounding
from mpmap.tod.preprocess.time_constants import parse_time_constants
from mpmap.tod.source import Header

_MOST = 10  # different warnings; each file could have its own
_POSITION_STEP = 0.1  # of a pixel; such steps add 1% to the variance of the pixel's window
_PHASE_STEP = 0.1  # radians of the polarisation's phase; such steps lose 0.1% of its power
_TEMPLATE_STEP = 0.01  # radians of a harmonic's phase; such steps leave 0.3% of the HWP's signal


def warn_of_inputs(dataset: Dataset, options: MapOptions, context: Context) -> None:
    """Give each warning once, with the first source that calls for it. Collective."""
    found: dict[str, tuple[str, str]] = {}
    for header in {id(s.source): s.source.header for s in dataset.streams}.values():
        for text in (*header.warnings, *_too_coarse(header, dataset, options)):
            _merge(found, {text: (header.origin, header.origin)})
    everywhere = sorted(context.comm.combine(found, _merge).items(), key=lambda item: item[::-1])
    for text, (first, last) in everywhere[:_MOST]:
        context.progress.warn(f"{first}{' and others' * (last != first)}: {text}")
    if len(everywhere) > _MOST:
        context.progress.warn(f"{len(everywhere) - _MOST:,} more such warnings are not shown")
    for text in _beyond_the_data(dataset, options, context):
        context.progress.warn(text)


def _beyond_the_data(dataset: Dataset, options: MapOptions, context: Context) -> Iterator[str]:
    """Options that fit no chunk of the data, which usually means a slip of unit. Collective."""
    sizes = [(c.sample_rate, c.seconds, count) for c, count in dataset.chunks.items()]
    rate, seconds, streams = context.comm.combine(
        [max(column) for column in zip((0, 0, 0), *sizes, strict=True)],
        lambda one, other: list(map(max, one, other)),
    )
    if options.baseline != "auto" and options.baseline * rate < 0.5:
        yield (
            f"option 'baseline' is {options.baseline:g} s, but a sample lasts {1 / rate:.3g} s; "
            "each baseline is one sample long"
        )
    if (options.modes or 0) > streams:
        yield (
            f"option 'modes' is {options.modes:,}, but at most {streams:,} streams observe "
            "together; no more modes than that are estimated"
        )
    lags = parse_time_constants(options.time_constants).values()
    if (lag := max([options.time_constant, *lags])) > seconds:
        yield (
            f"a time constant of {lag:g} s is longer than the longest chunk, of {seconds:.3g} s, "
            "so the map is meaningless; give time_constant and time_constants in seconds"
        )


def _merge(
    found: dict[str, tuple[str, str]], more: dict[str, tuple[str, str]]
) -> dict[str, tuple[str, str]]:
    """Each text keeps the first and the last of its sources, in the order of their names."""
    for text, origins in more.items():
        both = *origins, *found.get(text, ())
        found[text] = min(both), max(both)
    return found


def _too_coarse(header: Header, dataset: Dataset, options: MapOptions) -> Iterator[str]:
    for one in header.roundings:
        if one.step > _largest_step(one, dataset, options):
            remedy = "compute and store it in float64" + ", or wrap it" * (one.kind == "hwp")
            yield (
                f"'{one.name}' is {one.dtype}, which has lost the precision that this map needs: "
                f"it moves in steps of {60 * math.degrees(one.step):.3g} arcminutes; {remedy}"
            )


def _largest_step(one: Rounding, dataset: Dataset, options: MapOptions) -> float:
    if one.kind in ("position", "quaternion"):
        return _POSITION_STEP * dataset.grid.resolution
    if one.kind == "hwp" and options.hwp_harmonics:
        return _TEMPLATE_STEP / max(4, *options.hwp_harmonics)
    if dataset.stokes == "I":
        return math.inf
    return _PHASE_STEP / (4 if one.kind == "hwp" else 2)
