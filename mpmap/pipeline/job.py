"""The work of `mpmap map`: read, solve with checkpoints, write, and say what happened."""

import json
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpmap.cli import report
from mpmap.cli.main import NOT_CONVERGED
from mpmap.cli.map import Settings
from mpmap.errors import InputError
from mpmap.io.maps import products
from mpmap.io.maps import write as fits
from mpmap.io.runs import record, stream_files
from mpmap.io.runs.checkpoints import CheckpointFolder
from mpmap.io.runs.folder import OutputFolder
from mpmap.io.runs.noise_file import ESTIMATED, write_noise
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.context import Context
from mpmap.parallel.progress import Progress, peak_memory
from mpmap.parallel.threads import Threads
from mpmap.pipeline.detector_cuts import scatter_over_model
from mpmap.pipeline.loading import Loaded, load
from mpmap.pipeline.mapper import Mapper, Outcome, cleaner

# A report of the earlier maps goes with them, since it would pass for one of the new.
_PATTERNS = (*products.PATTERNS, record.NAME, "offsets.h5", "cleaned.h5", ESTIMATED, report.NAME)
_MOST_WARNINGS, _MOST_MISFIT = 5, 30


def make_maps(settings: Settings, stopping: Callable[[], bool], comm: Communicator) -> int:
    output, options = settings.output, settings.options
    started, idle_memory = time.perf_counter(), peak_memory()
    progress = Progress(comm, show=not output.quiet)
    folder = OutputFolder(output.out, _PATTERNS, comm)
    with progress.stage("headers"):
        loaded = load(settings.data, settings.reading, options, comm)
    dataset = loaded.dataset
    earlier = _earlier_run(folder, loaded, comm) if output.resume else None
    if earlier and _is_finished(earlier, settings):
        progress.say(f"{folder.path} already holds the finished maps")
        return 0
    layout = products.layout_of(options, dataset.frame, output.partial)
    columns = products.column_count(options, dataset.stokes)
    comm.on_first(lambda: fits.check_size(layout, columns, folder.path))
    folder.spare([*loaded.files, *filter(None, [loaded.noise_file])], _unwritten(settings, loaded))
    folder.prepare(
        output.overwrite or bool(earlier) or (output.resume and folder.was_interrupted())
    )
    checkpoints = _checkpoints(settings, loaded, stopping, progress, comm)

    streams = sum(dataset.chunks.values())
    progress.say(
        f"mapping {dataset.samples:,} samples in {streams:,} streams on {comm.size} "
        f"rank{'s' * (comm.size > 1)}, by method {options.method}"
    )
    _doubt_the_unit(loaded, progress, comm)
    context = Context(comm, progress, Threads(options.threads), checkpoints)
    mapper = Mapper(dataset, options, context, loaded.mask, loaded.estimate)
    outcome = mapper.solve()
    stopping()  # a late signal lets the writing finish
    with folder.replacing(record.NAME) as staging:
        with progress.stage("writing"):
            _write(staging, mapper, outcome, settings)
        about = record.describe(dataset, mapper.streams, outcome.result, comm) | {
            "settings": _flat(settings),
            "fingerprint": loaded.fingerprint,
            "noise": "estimated" if mapper.estimated else "given",
            "resumed_from": checkpoints.resumed,
            "stages": progress.summary(),
            "seconds": time.perf_counter() - started,
            "idle_memory_bytes": idle_memory,
        }
        comm.on_first(lambda: record.write_record(staging, about))
    if _converged(about):  # or else --resume can go on, with a higher max_iterations
        checkpoints.clear()
    return _conclude(about, folder.path, progress)


def _doubt_the_unit(loaded: Loaded, progress: Progress, comm: Communicator) -> None:
    """A spectrum table records no unit, and a wrong one would show only in the covariance."""
    if loaded.noise_file is not None:
        ratio = comm.on_first(lambda: scatter_over_model(loaded.dataset.streams))
        if not 1 / _MOST_MISFIT < ratio < _MOST_MISFIT:
            unit = loaded.dataset.unit or "the data's own unit"
            progress.warn(
                f"the data scatter {ratio:.1g} times as much as the white noise of "
                f"{loaded.noise_file}; check that it is in ({unit})^2 s"
            )


def _unwritten(settings: Settings, loaded: Loaded) -> list[str]:
    """The optional products that this run is sure not to write."""
    possible = {
        ESTIMATED: loaded.estimate is not False,
        "offsets.h5": settings.output.save_offsets,
        "cleaned.h5": settings.output.save_cleaned,
    }
    return [name for name, written in possible.items() if not written]


def _flat(settings: Settings) -> dict[str, Any]:
    return {key: value for group in asdict(settings).values() for key, value in group.items()}


def _earlier_run(folder: OutputFolder, loaded: Loaded, comm: Communicator) -> dict[str, Any] | None:
    """The record in the folder, if it is of these inputs and settings."""
    try:
        earlier = comm.on_first(lambda: record.read_record(folder.path))
    except InputError:
        return None
    return earlier if earlier.get("fingerprint") == loaded.fingerprint else None


def _is_finished(earlier: dict[str, Any], settings: Settings) -> bool:
    now = json.loads(json.dumps(_flat(settings)))
    same = ("tol", "partial", "save_offsets", "save_cleaned")
    return _converged(earlier) and all(earlier["settings"][key] == now[key] for key in same)


def _converged(about: dict[str, Any]) -> bool:
    return all(solve["converged"] for solve in (about, *about["splits"].values()))


def _checkpoints(
    settings: Settings,
    loaded: Loaded,
    stopping: Callable[[], bool],
    progress: Progress,
    comm: Communicator,
) -> CheckpointFolder:
    output = settings.output
    path, seconds = Path(output.out, "checkpoints"), output.checkpoint_every
    checkpoints = CheckpointFolder(path, loaded.fingerprint, seconds, stopping, progress, comm)
    if output.resume:
        checkpoints.check()
    elif output.overwrite:
        checkpoints.clear()
    elif comm.on_first(lambda: any(path.glob("*.zip"))):
        raise InputError(
            f"{path} holds an unfinished run; give --resume, or --overwrite to restart"
        )
    return checkpoints


def _write(folder: Path, mapper: Mapper, outcome: Outcome, settings: Settings) -> None:
    comm, output, options = mapper.context.comm, settings.output, settings.options
    unit = mapper.dataset.unit
    products.write_maps(folder, outcome.result, options, output.partial, comm)
    if mapper.estimated:
        write_noise(folder / ESTIMATED, mapper.fits, mapper.left_out, unit, comm)
    attributes = {"unit": unit, "converged": outcome.result.converged}
    if output.save_offsets and (amplitudes := outcome.solution.amplitudes):
        records = stream_files.amplitude_records(mapper.streams, amplitudes, outcome.monopole)
        described = attributes | {"baseline": options.baseline, "basis": options.basis}
        stream_files.write_records(folder / "offsets.h5", "offsets", described, records, comm)
    if output.save_cleaned:
        records = stream_files.cleaned_records(mapper.streams, cleaner(outcome))
        stream_files.write_records(folder / "cleaned.h5", "cleaned", attributes, records, comm)


def _conclude(about: dict[str, Any], folder: Path, progress: Progress) -> int:
    data = about["data"]
    if data["invalid_samples"]:
        progress.warn(
            f"{data['invalid_samples']:,} unflagged samples are NaN or infinite, and were flagged"
        )
    for item in about["left_out"][:_MOST_WARNINGS]:
        progress.warn("detector {detector} of {observation} is left out: {reason}".format(**item))
    if (more := data["left_out_count"] - _MOST_WARNINGS) > 0:
        progress.warn(f"{more:,} more are left out; see {folder / record.NAME}")
    progress.say(
        f"solved {data['solved_pixels']:,} of {data['observed_pixels']:,} observed pixels in "
        f"{about['iterations']} iterations and {about['seconds']:.1f} s, with the noise "
        f"{about['noise']}; the maps are in {folder}"
    )
    for name, solve in {"the map": about, **about["splits"]}.items():
        if not solve["converged"]:
            last = [None, *solve["residuals"]][-1] or float("nan")
            progress.warn(
                f"{name} has not converged: after {solve['iterations']} iterations the residual is "
                f"{last:.2g}, and tol is {about['settings']['tol']:g}"
            )
            return NOT_CONVERGED
    return 0
