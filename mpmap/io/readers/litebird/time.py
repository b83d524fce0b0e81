"""Time in litebird_sim's files: quaternions on a coarse grid and the HWP's origin."""

import math
from fractions import Fraction
from typing import Any

import h5py
import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.io import hdf5
from mpmap.io.readers.litebird.dates import exact_time, quaternion_start
from mpmap.io.readers.litebird.siblings import first_ranks_file


class Rotation:
    """Quaternions (M, 4) at evenly spaced times, the nodes, interpolated to the samples."""

    def __init__(self, nodes: Any, first: float = 0.0, step: float = 0.0) -> None:
        """The first sample lies at the node `first`, and the next `step` nodes further."""
        self._nodes, self._first, self._step = nodes, first, step
        self.constant = doubles(nodes[0]) if len(nodes) == 1 else None

    @classmethod
    def covering(
        cls, nodes: Any, node_rate: float, delay: float, rate: float, samples: int
    ) -> "Rotation":
        """The rotation at samples that start `delay` seconds after the first node. Rates in Hz."""
        first, step = delay * node_rate, node_rate / rate
        last = first + (samples - 1) * step
        # A date is written to the millisecond only.
        slack = 1e-3 * node_rate + 1e-6
        if len(nodes) < 2 or first < -slack or last > len(nodes) - 1 + slack:
            raise InputError(
                f"'{hdf5.label(nodes)}' covers {(len(nodes) - 1) / node_rate:g} s, but the samples "
                f"run from {delay:g} to {last / node_rate:g} s after its start"
            )
        return cls(nodes, first, step)

    def at(self, span: slice) -> Array:
        """The quaternions (n, 4), by spherical linear interpolation along the shorter arc."""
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


def stored_rotation(
    file: h5py.File, name: str, tod: h5py.Dataset, starts: dict[object, Fraction]
) -> Rotation:
    """The rotation in the dataset `name`. `starts` caches each parsed start time by its text."""
    nodes = hdf5.dataset(file, name, (None, 4))
    if len(nodes) == 1:
        return Rotation(nodes)
    node_rate, rate = (hdf5.number(node, "sampling_rate_hz", above=0) for node in (nodes, tod))
    if (spelt := str(hdf5.attribute(nodes, "start_time"))) not in starts:
        latest = (len(nodes) - 1) / node_rate - (tod.shape[1] - 1) / rate
        starts[spelt] = quaternion_start(nodes, tod, latest)
    delay = float(exact_time(tod) - starts[spelt])
    return Rotation.covering(nodes, node_rate, delay, rate, tod.shape[1])


def hwp_origin(file: h5py.File, field: str, speed: float, choice: str | None) -> Fraction:
    """When the HWP was at its start angle. `speed` is in rad/s, and `choice` is `hwp_start`.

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
    """The start and detectors of rank 0's file with this file's local index."""
    with first_ranks_file(file, hdf5.number(file, "local_index")) as first:
        tod = None if first is None else hdf5.member(first, field)
        return None if tod is None else (exact_time(tod), _detectors(tod))
