"""Time in litebird_sim's files: starts, quaternions on a coarse grid, and the plate's origin."""

import math
import os
import re
from datetime import UTC, datetime
from fractions import Fraction

import h5py
import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.io import hdf5

_UNIX_EPOCH_MJD = 40587
_DATE = re.compile(r"(\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d:\d\d)?)(\.\d+)?")


def exact_time(node: h5py.Dataset, name: str = "start_time") -> Fraction:
    """An attribute in seconds; an MJD or a date is counted from 1970.

    It is exact because an MJD in double precision is good only to a microsecond.
    """
    value = hdf5.attribute(node, name)
    is_mjd = (
        hdf5.attribute(node, "mjd_time") if "mjd_time" in node.attrs else isinstance(value, str)
    )
    try:
        if date := _DATE.fullmatch(str(value).strip()):
            whole = datetime.fromisoformat(date[1]).replace(tzinfo=UTC).timestamp()
            return int(whole) + Fraction(date[2] or 0)
        return (Fraction(value) - _UNIX_EPOCH_MJD) * 86400 if is_mjd else Fraction(value)
    except (ValueError, TypeError, OverflowError):
        title = f"attribute '{name}' of '{hdf5.label(node)}'"
        raise InputError(f"{title} is not a time: {value!r}") from None


class Rotation:
    """A dataset of quaternions (M, 4), as seen at the samples of `tod`."""

    def __init__(self, file: h5py.File, name: str, start: Fraction, rate: float, samples: int):
        self._nodes = nodes = hdf5.dataset(file, name, (None, 4))
        self.constant = doubles(nodes[0]) if len(nodes) == 1 else None
        if self.constant is not None:
            return
        node_rate = hdf5.number(nodes, "sampling_rate_hz", above=0)
        # Positions are counted in nodes.
        self._first, self._step = float(start - exact_time(nodes)) * node_rate, node_rate / rate
        last = self._first + (samples - 1) * self._step
        # A date is written to the millisecond only.
        slack = 1e-3 * node_rate + 1e-6
        if len(nodes) < 2 or self._first < -slack or last > len(nodes) - 1 + slack:
            raise InputError(
                f"'{name}' covers {(len(nodes) - 1) / node_rate:g} s, but the samples run from "
                f"{self._first / node_rate:g} to {last / node_rate:g} s after its start"
            )

    def at(self, span: slice) -> Array:
        """(n, 4), by slerp along the shorter arc."""
        if self.constant is not None or span.stop == span.start:
            constant = np.zeros(4) if self.constant is None else self.constant
            return np.tile(constant, (span.stop - span.start, 1))
        position = self._first + self._step * np.arange(span.start, span.stop)
        index = np.clip(position.astype(np.int64), 0, len(self._nodes) - 2)
        nodes = doubles(self._nodes[index[0] : index[-1] + 2]).T
        before, after = nodes[:, :-1], nodes[:, 1:]
        after = np.where((before * after).sum(axis=0) < 0, -after, after)
        # Unlike the arc cosine, this keeps its precision for small arcs.
        chord, diagonal = (
            np.linalg.norm(pair, axis=0) for pair in (after - before, after + before)
        )
        arc = np.maximum(2 * np.arctan2(chord, diagonal), 1e-100)
        repeats = np.bincount(index - index[0])
        before, after = (np.repeat(end / np.sin(arc), repeats, axis=1) for end in (before, after))
        arc = np.repeat(arc, repeats)
        turned = (position - index) * arc
        return (np.sin(arc - turned) * before + np.sin(turned) * after).T


def plate_origin(file: h5py.File, field: str, speed: float, choice: str | None) -> Fraction:
    """When the plate was at its start angle. `speed` is in rad/s, and `choice` is `hwp_start`.

    That is the start of the observation, which lies in rank 0's file if MPI split it in time.
    """
    tod = file[field]
    if "start_time_global" in tod.attrs:
        return exact_time(tod, "start_time_global")
    own, rank = exact_time(tod), hdf5.number(file, "mpi_rank") if "mpi_rank" in file.attrs else 0
    if rank == 0 or choice == "file":
        return own
    piece = _first_piece(file, field)
    if piece is None:
        raise InputError(
            f"rank {rank:g} wrote it, and the plate's phase may count from the start of rank 0's "
            "file, which is not in this folder; put it there, or set hwp_start to file if the "
            "simulation had n_blocks_time = 1"
        )
    first, detectors = piece
    # Ranks hold different detectors only when they share an observation.
    if choice == "first-piece" or detectors != _detectors(tod):
        return first
    delay = float(own - first)
    # Pieces differ in length by one sample at most.
    follows = abs(delay * hdf5.number(tod, "sampling_rate_hz") / rank - tod.shape[1]) < 1.5
    if not follows or abs(math.remainder(speed * delay, math.pi / 2)) < 1e-6:
        return own
    raise InputError(
        "it may be a later piece of an observation that MPI split in time, or an observation of "
        "its own, and the plate's phase depends on which; set hwp_start to first-piece if the "
        "simulation had n_blocks_time above 1, and to file if not"
    )


def _detectors(tod: h5py.Dataset) -> tuple[object, ...]:
    """What tells the detectors of one file from those of another; names may be absent."""
    names = [entry.get("name") for entry in hdf5.json_attribute(tod, "detectors", list)]
    return (hdf5.text(tod.file, "det_idx", ""), *names)


def _first_piece(file: h5py.File, field: str) -> tuple[Fraction, tuple[object, ...]] | None:
    """The start and detectors of rank 0's file with this file's local index.

    Rank 0's files have the lowest numbers, so the search ends early.
    """
    wanted = {key: hdf5.number(file, key) for key in ("local_index", "mpi_size")} | {"mpi_rank": 0}
    folder, name = os.path.split(file.filename)
    for other in sorted(os.listdir(folder or "."), key=lambda other: (len(other), other)):
        path = os.path.join(folder, other)
        if other.startswith(".") or not other.endswith(os.path.splitext(name)[1]):
            continue
        if os.path.isfile(path) and h5py.is_hdf5(path):
            with hdf5.opened(path) as candidate:
                if all(candidate.attrs.get(key) == value for key, value in wanted.items()):
                    tod = hdf5.member(candidate, field)
                    return exact_time(tod), _detectors(tod)
    return None
