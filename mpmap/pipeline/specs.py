"""From the options of a run to the settings that the layers below the pipeline take."""

from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.targets import centre_of, zones_of
from mpmap.tod.dataset import DatasetSpec
from mpmap.tod.distribution import ChunkSpec
from mpmap.tod.preprocess.given_noise import GivenNoise
from mpmap.tod.selection import SelectionSpec


def dataset_spec(options: MapOptions, noise: GivenNoise | None = None) -> DatasetSpec:
    """Which streams the run maps. `noise` replaces the models that are stored with the data."""
    selection = SelectionSpec(
        detectors=options.detectors,
        exclude=options.exclude,
        noise=noise,
        bridge_gaps=options.clean,
        time_constant=options.time_constant,
        time_constants=options.time_constants,
        avoid=zones_of(options),
        centre=centre_of(options),
        coord=options.coord,
        decimate=options.method not in ("bin", "filterbin"),
        downsample=options.downsample,
        pair_difference=options.pair_difference,
    )
    return DatasetSpec(
        selection=selection,
        chunks=ChunkSpec(longest=options.chunk, start=options.start, stop=options.stop),
        nside=options.nside,
        nest=options.nest,
        destripe_nside=options.destripe_nside,
        stokes=options.stokes,
        coord=options.coord,
    )
