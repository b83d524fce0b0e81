"""A run that stops once it has learned the noise."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from mpmap.io.runs.folder import OutputFolder
from mpmap.io.runs.noise_file import SAVED, ChunkNoise, write_noise
from mpmap.options import OutputOptions
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.context import Context
from mpmap.parallel.progress import Progress
from mpmap.parallel.threads import Threads
from mpmap.pipeline.cleaning import clean
from mpmap.pipeline.gains import calibrate
from mpmap.pipeline.input_warnings import warn_of_inputs
from mpmap.pipeline.loading import Loaded, Request, load
from mpmap.pipeline.mapper import skies
from mpmap.pipeline.noise import Estimate, estimate_noise
from mpmap.pipeline.options import MapOptions


def learn_noise(loaded: Loaded, options: MapOptions, context: Context) -> Estimate:
    """The model that mapping would estimate. Collective."""
    warn_of_inputs(loaded.dataset, options, context)
    loaded = calibrate(loaded, options, context)[0]
    sky = skies(loaded.dataset, options, loaded.mask, context)[1]
    dataset = clean(loaded.dataset, options, context)[0]
    found = estimate_noise(dataset.streams, sky, options, context)
    bad = dataset.left_out[len(loaded.dataset.left_out) :]
    found = replace(found, left_out=bad + found.left_out)
    for item in context.comm.funnel(found.left_out):
        context.progress.warn(
            f"detector {item.detector} of {item.observation} is left out: {item.reason}"
        )
    return found


def save_noise(
    request: Request,
    output: OutputOptions,
    plots: Mapping[str, Callable[[Path, Path], None]],
    progress: Progress,
    comm: Communicator,
) -> tuple[Sequence[ChunkNoise], str]:
    """Write the model, and `plots` of it by name. Returns this rank's part of it, and its unit."""
    loaded = load(request, comm)
    folder = OutputFolder(output.folder, (SAVED, *plots), comm)
    folder.spare(loaded.files)
    folder.prepare(output.overwrite)
    context = Context(comm, progress, Threads(request.options.threads))
    found = learn_noise(loaded, request.options, context)
    with folder.replacing(SAVED) as staging:
        write_noise(staging / SAVED, found.chunks, found.left_out, loaded.dataset.unit, comm)
        comm.on_first(lambda: [draw(staging / SAVED, staging / n) for n, draw in plots.items()])
    return found.chunks, loaded.dataset.unit
