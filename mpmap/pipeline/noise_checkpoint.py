"""Saving the noise model after each fit, so that a resumed run does not learn it again.

The file is a saved noise model (`io/runs/noise_file.py`) with a note of the run and the round.
Models are filed by chunk and detector, so any number of ranks can continue from it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mpmap.errors import InputError
from mpmap.io.runs import noise_file
from mpmap.io.runs.checkpoints import LEARNED_NOISE, NOISE_VERSION
from mpmap.io.runs.noise_file import ChunkNoise
from mpmap.parallel.chunks import ChunkGroups
from mpmap.parallel.context import Context
from mpmap.pipeline.left_out import reasons_for
from mpmap.tod.selection import LeftOut
from mpmap.tod.streams import Stream, names_of


@dataclass(frozen=True)
class Fit:
    """This rank's part of the state of learning, after a fit."""

    streams: list[Stream]
    """The live streams. Their models must be their rows in some rank's `chunks`."""
    chunks: list[ChunkNoise]
    left_out: list[LeftOut]
    """The records of the other streams, as `LeftOut.of` makes them."""
    number: int
    """The number of the round, from 0."""
    final: bool


def save(fit: Fit, context: Context) -> None:
    """Replace the saved fit, if the run keeps checkpoints. A full disk only warns. Collective."""
    if (checkpoints := context.checkpoints) is None:
        return
    state = {"round": fit.number, "final": fit.final}
    about = {"version": NOISE_VERSION, "fingerprint": checkpoints.fingerprint, **state}
    with checkpoints.saving():
        path = checkpoints.folder / LEARNED_NOISE
        noise_file.write_noise(path, fit.chunks, fit.left_out, "", context.comm, about)


def load(streams: Sequence[Stream], context: Context) -> Fit | None:
    """The latest fit to `streams`, which are all those that learning began with. Collective."""
    checkpoints, comm = context.checkpoints, context.comm
    if checkpoints is None:
        return None
    path = checkpoints.folder / LEARNED_NOISE
    if not comm.broadcast(comm.rank == 0 and path.exists()):
        return None
    try:
        with comm.together():
            fit = _read(path, streams)
    except InputError:
        context.progress.warn(f"{path} is damaged, and is not used")
        return None
    holders = ChunkGroups([stream.chunk.index for stream in fit.streams], comm).ranks
    mine = [one for one in fit.chunks if holders.get(one.chunk.index, [None])[0] == comm.rank]
    checkpoints.resumed["noise"] = fit.number
    model = "the learned noise model" if fit.final else f"the noise model of round {fit.number}"
    context.progress.say(f"resuming with {model} in {path}")
    return replace(fit, chunks=mine)


def _read(path: Path, streams: Sequence[Stream]) -> Fit:
    """The saved fit, with every chunk of which this rank has a stream."""
    about, chunks, records = noise_file.read_checkpoint(path, {stream.chunk for stream in streams})
    models = {
        (fit.chunk.index, detector): row
        for fit in chunks
        for detector, row in zip(fit.detectors, fit.rows, strict=True)
    }
    named = list(zip(names_of(streams), streams, strict=True))
    alive = [replace(stream, noise=models[name]) for name, stream in named if name in models]
    dead = [stream for name, stream in named if name not in models]
    left_out = reasons_for(dead, records)
    if len(left_out) < len(dead) or not {"round", "final"} <= about.keys():
        raise InputError(f"{path}: it is incomplete")
    return Fit(alive, chunks, left_out, about["round"], about["final"])
