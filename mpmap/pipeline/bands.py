"""The option `bands`: which skies a run solves for, and what it says of bands that share one."""

import operator
import zlib

import numpy as np

from mpmap.binning.data import BinnedData
from mpmap.errors import InputError
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.context import Context
from mpmap.pipeline.options import MapOptions
from mpmap.pixels.layers import bands_in, layers_of
from mpmap.tod.bands import band_of, by_band
from mpmap.tod.dataset import Dataset
from mpmap.tod.properties import property_of

MOST_BANDS = 64  # the preconditioner's dense matrix grows with the square of their number
_MOST_NAMED = 8  # in a warning


def separate_bands(dataset: Dataset, options: MapOptions, comm: Communicator) -> tuple[str, ...]:
    """The bands that each have their own sky; none if there is one sky for all. Collective."""
    if options.bands == "together":
        return ()
    with comm.together():
        for stream in (stream for stream in dataset.streams if not band_of(stream)):
            raise InputError(
                f"{stream.source.header.origin}: detector {stream.detector} has no band, which "
                "bands 'separate' needs; give the bands, or select the detectors 'band=*'"
            )
    bands = tuple(by_band(dataset.streams, comm))
    if len(bands) > MOST_BANDS:
        raise InputError(
            f"the data name {len(bands):,} bands, and bands 'separate' takes at most {MOST_BANDS}"
        )
    return bands


def warn_of_mixed_bands(dataset: Dataset, options: MapOptions, context: Context) -> None:
    """Warn if several bands are averaged into one map. Collective."""
    bands = [band for band in by_band(dataset.streams, context.comm) if band]
    if options.bands == "together" and len(bands) > 1:
        listed = ", ".join(bands[:_MOST_NAMED]) + ", ..." * (len(bands) > _MOST_NAMED)
        context.progress.warn(
            f"the bands {listed} are averaged into one map; set bands to separate, or select the "
            f"detectors 'band={bands[0]}'"
        )


def require_every_band(data: BinnedData) -> None:
    """Refuse a band of which nothing can be mapped. Collective."""
    if bands := bands_in(data.sky.grid):
        layers = layers_of(data.sky.grid, data.space.pixels[data.pixel_sums.solved])
        solved = data.context.comm.sum(np.bincount(layers, minlength=len(bands)))
        for band in (band for band, count in zip(bands, solved, strict=True) if not count):
            raise InputError(
                f"no pixel of band {band} can be solved for {data.sky.stokes}: its samples are "
                f"flagged, masked, off the map or at too few angles; exclude 'band={band}'"
            )


def properties_checksum(dataset: Dataset, options: MapOptions, comm: Communicator) -> int:
    """A checksum of the properties that select splits or bands; 0 if none does. Collective."""
    names = [split[3:] for split in options.split if split.startswith("by:")]
    if not (names := names + ["band"] * (options.bands == "separate")):
        return 0
    rows = (
        (s.chunk.index, s.detector, [property_of(s, n) for n in names]) for s in dataset.streams
    )
    return comm.combine(sum(zlib.crc32(ascii(row).encode()) for row in rows), operator.add)
