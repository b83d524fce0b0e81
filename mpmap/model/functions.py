"""Families of functions of time that are solved for beside the constant offsets."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from mpmap._core.arrays import Array, boundaries, doubles
from mpmap.binning.data import BinnedData
from mpmap.binning.products import Rows
from mpmap.errors import InputError
from mpmap.model.baselines import Baselines
from mpmap.options import MapOptions
from mpmap.tod.streams import SampleBlock, read_blocks

_STEADY = 1e-9  # a smaller range of airmass is rounding

Functions = Callable[[SampleBlock], tuple[Array, Array]]
"""Each sample's first amplitude, counted within its stream, and the values (n, width)."""


@dataclass(frozen=True)
class Template:
    """Stream s has the amplitudes from `bounds[s]` to `bounds[s + 1]` of the solver's vector."""

    name: str
    width: int
    """How many functions are non-zero at one sample."""
    bounds: Array
    functions: Functions

    def span(self, stream: int) -> slice:
        return slice(int(self.bounds[stream]), int(self.bounds[stream + 1]))

    def rows(self, block: SampleBlock) -> Rows:
        first, values = self.functions(block)
        return Rows((self.bounds[block.stream] + first).astype(np.uint32), doubles(values))


def basis_order(options: MapOptions) -> int:
    return 0 if not options.is_rich else 1 if options.order is None else options.order


def basis_width(options: MapOptions) -> int:
    """The number of functions in a baseline, besides the constant."""
    return basis_order(options) * (2 if options.basis == "fourier" else 1)


@functools.lru_cache(maxsize=4)
def basis_functions(basis: str, order: int, length: int) -> Array:
    """(length, functions) over one baseline, the constant first. Odd columns are antisymmetric.

    A short last baseline has the start of the same functions.
    """
    x = (2 * np.arange(length) + 1) / length - 1
    if basis == "legendre":
        return legendre.legvander(x, order)
    phases = np.pi * np.outer(x, np.arange(1, order + 1))
    waves = np.stack([np.sin(phases), np.cos(phases)], axis=2).reshape(length, -1)
    return np.column_stack([np.ones(length), waves])


def make_templates(
    binned_data: BinnedData, baselines: Baselines, options: MapOptions
) -> list[Template]:
    """Those that the options ask for, a richer basis first. Not collective."""
    families: list[Template] = []
    streams = len(binned_data.streams)

    def add(name: str, width: int, sizes: Sequence[int], functions: Functions) -> None:
        start = families[-1].bounds[-1] if families else baselines.layout.size
        families.append(Template(name, width, start + boundaries(sizes), functions))

    if order := basis_order(options):
        width = basis_width(options)
        if min(baselines.lengths, default=width + 1) <= width:
            raise InputError(
                f"a baseline of {min(baselines.lengths)} samples is too short for the "
                f"{width + 1} functions of this basis; lengthen it, or lower the order"
            )
        sizes = (width * np.diff(baselines.layout.bounds)).tolist()
        add("basis", width, sizes, functools.partial(_basis, baselines, options.basis, order))
    if bins := options.ground_bins:
        add("ground", 1, [bins] * streams, functools.partial(_ground, _azimuths(binned_data), bins))
    if harmonics := sorted(set(options.hwp_harmonics)):
        width = 2 * len(harmonics)
        add("hwp", width, [width] * streams, functools.partial(_hwp, harmonics))
    if degree := options.airmass:
        functions = functools.partial(_airmass, _airmasses(binned_data), degree)
        add("airmass", degree, [degree] * streams, functions)
    return families


def _basis(baselines: Baselines, basis: str, order: int, block: SampleBlock) -> tuple[Array, Array]:
    length = baselines.lengths[block.stream]
    table = basis_functions(basis, order, length)[:, 1:]
    baseline, within = np.divmod(np.arange(block.span.start, block.span.stop), length)
    return baseline * table.shape[1], table[within]


def _ground(ranges: Array, bins: int, block: SampleBlock) -> tuple[Array, Array]:
    reference, low, high = ranges[block.stream]
    position = (_turn(_angle(block.samples.azimuth), reference) - low) / max(high - low, 1e-9)
    return np.clip(position * bins, 0, bins - 1).astype(np.int64), np.ones((len(position), 1))


def _hwp(harmonics: Sequence[int], block: SampleBlock) -> tuple[Array, Array]:
    phases = np.outer(_angle(block.samples.hwp_angle), harmonics)
    waves = np.stack([np.cos(phases), np.sin(phases)], axis=2)
    return np.zeros(len(phases), np.int64), waves.reshape(len(phases), -1)


def _airmass(ranges: Array, degree: int, block: SampleBlock) -> tuple[Array, Array]:
    """Legendre polynomials over the stream's range. Further degrees follow a detector's offset."""
    low, high = ranges[block.stream]
    first = np.zeros(len(block.samples.signal), np.int64)
    if not high - low > _STEADY:
        return first, np.zeros((len(first), degree))
    airmass = 1 / np.maximum(np.sin(_angle(block.samples.elevation)), 1 / high)
    return first, legendre.legvander(2 * (airmass - low) / (high - low) - 1, degree)[:, 1:]


def _angle(values: Array | None) -> Array:
    assert values is not None
    return np.nan_to_num(doubles(values), posinf=0.0, neginf=0.0)


def _turn(azimuth: Array, reference: float) -> Array:
    """In [-pi, pi) from `reference`, so that a scan may cross north."""
    return (azimuth - reference + math.pi) % math.tau - math.pi


def _azimuths(binned_data: BinnedData) -> Array:
    """(streams, 3): an azimuth of each, and the least and greatest unflagged turn from it."""
    ranges = np.zeros((len(binned_data.streams), 3))
    begun = set()
    for block in read_blocks(binned_data.streams):
        assert block.samples.azimuth is not None
        azimuth, row = doubles(block.samples.azimuth)[~block.flags], ranges[block.stream]
        if not (np.abs(azimuth) < 4 * math.pi).all():
            origin = binned_data.streams[block.stream].source.header.origin
            raise InputError(f"{origin}: an unflagged azimuth is not finite, or not in radians")
        if len(azimuth):
            if block.stream not in begun:
                begun.add(block.stream)
                row[0] = azimuth[0]
            turn = _turn(azimuth, row[0])
            row[1:] = min(row[1], turn.min()), max(row[2], turn.max())
    return ranges


def _airmasses(binned_data: BinnedData) -> Array:
    """(streams, 2): the least and greatest unflagged 1 / sin(elevation) of each."""
    ranges = np.tile([math.inf, 0.0], (len(binned_data.streams), 1))
    for block in read_blocks(binned_data.streams):
        assert block.samples.elevation is not None
        elevation, row = doubles(block.samples.elevation)[~block.flags], ranges[block.stream]
        if not ((elevation > 0) & (elevation < math.pi)).all():
            origin = binned_data.streams[block.stream].source.header.origin
            raise InputError(
                f"{origin}: an unflagged elevation is not above the horizon, or not in radians"
            )
        airmass = 1 / np.sin(elevation)
        row[:] = airmass.min(initial=row[0]), airmass.max(initial=row[1])
    return ranges
