"""Saving a solver's vector so that any number of ranks can continue from it.

A checkpoint is an uncompressed zip file, whose checksums reveal damage. It is written under another
name, flushed and renamed. Its values are filed by chunk and detector, or by pixel, and never by
rank. Version 1 has these members, where K only makes the names unique:

    about.json            `version`; `fingerprint`, a SHA-256 of the inputs and settings; and
                          `residuals`, one for each iteration so far
    chunk-C/K.npz         for chunk number C: the names of `detectors`; `values`, their unknowns one
                          after another; and `ends`, where each detector's end
    map-FIRST-LAST/K.npz  if the map is among the unknowns: `pixels`, from FIRST to LAST, and
                          `values`, with I, Q and U before any other components

contradicted.zip has only about.json, with `version`, `fingerprint` and the numbers of the `chunks`
whose stored noise model was given up.

learned-noise.checkpoint is a saved noise model with an empty unit and two more members. `indices`
has each chunk's number in the run. The attribute `mpmap_checkpoint` is JSON with `version`,
`fingerprint`, the `round` from 0, and `final`, which is true once the rounds have ended.
"""

import contextlib
import functools
import io
import itertools
import json
import os
import shutil
import threading
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mpmap._core.arrays import Array, joined, sorted_lookup
from mpmap.errors import InputError, Interrupted
from mpmap.io.atomic import atomic, reason
from mpmap.io.runs.noise_file import read_checkpoint
from mpmap.parallel.communicator import STOPPED, Communicator
from mpmap.parallel.context import Unknowns
from mpmap.parallel.pixels import PixelSpace
from mpmap.parallel.progress import Progress

VERSION = 1
LEARNED_NOISE, NOISE_VERSION = "learned-noise.checkpoint", 1
_CONTRADICTED = "contradicted.zip"
_ASKING_SECONDS = 0.5  # between calls of `stopping` outside a solve, since a call may be slow
_WORTH_SAVING = 30.0  # seconds of unsaved work, above which a finished solve is saved
_DAMAGE = (
    OSError,
    zipfile.BadZipFile,
    zlib.error,
    LookupError,
    ValueError,
    EOFError,
    RuntimeError,
    TypeError,
)


class CheckpointFolder:
    """The checkpoints of one run, each with its predecessor in case it is damaged.

    `fingerprint` stands for the run's inputs and settings. A checkpoint is saved every `seconds`,
    and as soon as `stopping` is true on any rank. Every method but `should_stop` is collective.
    The protocol `Checkpoints` in `mpmap.parallel.context` describes those that solvers call.
    """

    def __init__(
        self,
        folder: Path,
        fingerprint: str,
        seconds: float,
        stopping: Callable[[], bool],
        progress: Progress,
        comm: Communicator,
    ) -> None:
        self.folder, self.fingerprint, self._seconds = folder, fingerprint, seconds
        self._stopping, self._progress, self._comm = stopping, progress, comm
        self._saved = self._asked = self._began = time.monotonic()
        self._thread, self._must_stop, self._is_solving = threading.get_ident(), False, False
        self._votes: tuple[bool, bool] | None = None
        self._save_offered: Callable[[], str] | None = None
        self._damaged: set[Path] = set()
        self.resumed: dict[str, int] = {}
        """The iteration from which each solve was continued, and the round of the noise."""

    @property
    def will_save(self) -> bool:
        """Whether all ranks are in a solve or a save, where a request to stop loses no work."""
        progress = self._progress
        return progress.is_in("checkpoints") or (self._is_solving and progress.is_in("iteration"))

    def should_stop(self) -> bool:
        """Whether to drop the present work, of which nothing can be saved. Any thread may ask."""
        if self.will_save:
            return False
        is_due = time.monotonic() - self._asked > _ASKING_SECONDS
        return self._ask() if is_due and threading.get_ident() == self._thread else self._must_stop

    def stop_if_asked(self) -> None:
        if self._comm.total(self._ask()):
            raise Interrupted(STOPPED)

    def check(self) -> None:
        """Refuse checkpoints of another run, or from a later mpmap, before any work is done."""
        with self._comm.together():
            # Each kill in mid-save leaves one of these, as large as a checkpoint.
            for path in self.folder.glob(".partial-*") if self._comm.rank == 0 else ():
                with contextlib.suppress(OSError):
                    path.unlink()
            saved = saved_fingerprints(self.folder) if self._comm.rank == 0 else {}
            for path, fingerprint in saved.items():
                if fingerprint != self.fingerprint:
                    raise InputError(
                        f"{path}: it was saved for other inputs or settings; restore them, or "
                        "start afresh with --overwrite in place of --resume"
                    )

    def clear(self) -> None:
        if self._comm.rank == 0:
            shutil.rmtree(self.folder, ignore_errors=True)
        self._comm.total(0)

    def load(self, unknowns: Unknowns) -> tuple[Array, Sequence[float]] | None:
        self._is_solving = False  # until all ranks are here, and none was stopped by a signal
        self.stop_if_asked()
        self._is_solving, self._began = True, time.monotonic()
        for path in self._paths(unknowns):
            if not self._comm.broadcast(self._comm.rank == 0 and path.exists()):
                continue
            try:
                state = _read(path, unknowns)
            except _DAMAGE:
                state = None
            if not self._comm.total(state is None) and state is not None:
                self.resumed[unknowns.name] = len(state[1])
                self._progress.say(f"resuming from iteration {len(state[1])} of {path}")
                return state
            self._damaged.add(path)
            self._progress.warn(f"{path} is damaged, and is not used")
        return None

    def offer(self, unknowns: Unknowns, x: Array, history: Sequence[float]) -> None:
        self._votes = self._ask(), time.monotonic() - self._saved >= self._seconds
        self._save_offered = functools.partial(self.save, unknowns, x, tuple(history))

    def total(self, terms: Array) -> Array:
        votes, save, self._votes = self._votes, self._save_offered, None
        if not len(terms):  # the solve has ended
            unsaved = time.monotonic() - max(self._saved, self._began)
            votes, self._save_offered = votes or (self._ask(), unsaved > _WORTH_SAVING), None
        if votes is None or save is None:
            return self._comm.sum(terms)
        terms, (stop, due) = np.split(self._comm.sum(np.append(terms, votes)), [-2])
        if stop:
            raise Interrupted(f"stopped by a signal: {save()}")
        if due:
            save()
        return terms

    def save(self, unknowns: Unknowns, x: Array, history: Sequence[float]) -> str:
        state = f"iteration {len(history)} is saved in {self.folder}; continue with --resume"
        try:
            with self._progress.stage("checkpoints"):
                self._save(unknowns, x, history)
        except InputError as error:
            state = f"{error}; any earlier checkpoint is kept"
            self._progress.warn(state)
        self._saved = time.monotonic()
        return state

    @contextlib.contextmanager
    def saving(self) -> Iterator[None]:
        # Wait for all ranks first, since a signal may still stop one that is late.
        self._comm.total(0)
        try:
            with self._progress.stage("checkpoints"):
                self._comm.on_first(self._make_folder)
                yield
        except InputError as error:
            self._progress.warn(f"{error}; any earlier checkpoint is kept")

    def load_contradicted(self) -> set[int]:
        def read() -> set[int]:
            with contextlib.suppress(*_DAMAGE):  # the run then tests the stored models again
                return set(_about(self.folder / _CONTRADICTED)["chunks"])
            return set()

        return self._comm.on_first(read)

    def save_contradicted(self, chunks: set[int]) -> None:
        about = {"version": VERSION, "fingerprint": self.fingerprint, "chunks": sorted(chunks)}

        def write() -> None:
            with atomic(self.folder / _CONTRADICTED) as temporary:
                for path in set(self.folder.glob("*.zip")) - {self.folder / _CONTRADICTED}:
                    path.unlink()
                with zipfile.ZipFile(temporary, "w") as file:
                    file.writestr("about.json", json.dumps(about))

        self.resumed.pop("map", None)
        with self.saving():
            self._comm.on_first(write)

    def _ask(self) -> bool:
        self._must_stop = self._must_stop or bool(self._stopping())
        self._asked = time.monotonic()
        return self._must_stop

    def _make_folder(self) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{self.folder}: cannot be written: {reason(error)}") from None

    def _paths(self, unknowns: Unknowns) -> tuple[Path, Path]:
        return self.folder / f"{unknowns.name}.zip", self.folder / f"{unknowns.name}.previous.zip"

    def _save(self, unknowns: Unknowns, x: Array, history: Sequence[float]) -> None:
        latest, previous = self._paths(unknowns)
        about = {"version": VERSION, "fingerprint": self.fingerprint, "residuals": list(history)}
        with self._comm.funnelled(_members(unknowns, x)) as members:
            if self._comm.rank == 0:
                with atomic(latest) as temporary:
                    self.folder.mkdir(parents=True, exist_ok=True)
                    with zipfile.ZipFile(temporary, "w") as file:
                        file.writestr("about.json", json.dumps(about))
                        for number, (name, content) in enumerate(members):
                            file.writestr(f"{name}/{number}.npz", content)
                    if latest.exists() and latest not in self._damaged:
                        os.replace(latest, previous)
        self._damaged.discard(latest)


def checkpoint_files(folder: Path) -> list[Path]:
    return sorted([*folder.glob("[!.]*.zip"), *folder.glob(LEARNED_NOISE)])


def saved_fingerprints(folder: Path) -> dict[Path, str | None]:
    """The fingerprint of each readable checkpoint. One from a later mpmap is refused."""
    found = {}
    for path in checkpoint_files(folder):
        is_noise = path.name == LEARNED_NOISE
        try:
            about = read_checkpoint(path)[0] if is_noise else _about(path)
            version, found[path] = about["version"], about.get("fingerprint")
        except _DAMAGE:
            continue
        if version != (known := NOISE_VERSION if is_noise else VERSION):
            raise InputError(f"{path}: its version is {version}; this mpmap reads {known}")
    return found


def _about(path: Path) -> Any:
    with zipfile.ZipFile(path) as file:
        return json.loads(file.read("about.json"))


def _map_in(x: Array, unknowns: Unknowns, space: PixelSpace) -> Array:
    width = len(unknowns.components)
    return x[: width * len(space.pixels)].reshape(-1, width)


def _members(unknowns: Unknowns, x: Array) -> Iterator[tuple[str, bytes]]:
    def packed(**arrays: Array) -> bytes:
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **arrays)
        return buffer.getvalue()

    streams, space = unknowns.streams, unknowns.space
    for chunk, members in itertools.groupby(range(len(streams)), lambda s: streams[s][0]):
        rows = list(members)
        values = [joined(x[span] for span in unknowns.spans(s)) for s in rows]
        names = np.array([streams[s][1] for s in rows])
        ends = np.cumsum([len(part) for part in values])
        content = packed(detectors=names, ends=ends, values=joined(values))
        yield f"chunk-{chunk}", content
    if space is not None and space.owned.any():
        pixels, maps = space.pixels[space.owned], _map_in(x, unknowns, space)
        stored = np.zeros((len(pixels), max(3, 1 + max(unknowns.components))))
        stored[:, unknowns.components] = maps[space.owned]
        yield f"map-{pixels[0]}-{pixels[-1]}", packed(pixels=pixels, values=stored)


def _read(path: Path, unknowns: Unknowns) -> tuple[Array, list[float]]:
    x, space = np.zeros(unknowns.size), unknowns.space
    wanted = {name: i for i, name in enumerate(unknowns.streams)}
    chunks = {chunk for chunk, _ in wanted}
    with zipfile.ZipFile(path) as file:
        for name in file.namelist():
            kind, *numbers = name.partition("/")[0].split("-")
            if kind == "chunk" and int(numbers[0]) in chunks:
                saved = np.load(io.BytesIO(file.read(name)))
                pieces = np.split(saved["values"], saved["ends"][:-1])
                for detector, values in zip(saved["detectors"].tolist(), pieces, strict=True):
                    if (s := wanted.pop((int(numbers[0]), detector), None)) is not None:
                        x[np.r_[tuple(unknowns.spans(s))]] = values
            elif kind == "map" and space is not None:
                low, high = np.searchsorted(space.pixels, [int(numbers[0]), int(numbers[1]) + 1])
                if low < high:
                    saved = np.load(io.BytesIO(file.read(name)))
                    rows = sorted_lookup(space.pixels, saved["pixels"])
                    maps = _map_in(x, unknowns, space)
                    maps[rows[rows >= 0]] = saved["values"][rows >= 0][:, unknowns.components]
        if wanted:
            raise KeyError("some streams are missing")
        return x, json.loads(file.read("about.json"))["residuals"]
