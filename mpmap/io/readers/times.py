"""Sample times in seconds, reduced to a start, a rate and the jumps."""

import math

import h5py
import numpy as np

from mpmap._core.arrays import Array, doubles
from mpmap.errors import InputError
from mpmap.io.hdf5 import label
from mpmap.tod.source import Jump

MAX_JUMPS = 100_000
RATE_TOLERANCE = 1e-3
_BLOCK, _MARGIN = 2**16, 512
_MAX_JITTER = 1.0  # rms of a step, in samples; with more, the sampling counts as uneven


def measured_rate(times: h5py.Dataset) -> float | None:
    """The sample rate in Hz that the first times show, or None if they show none."""
    with np.errstate(invalid="ignore"):
        steps = np.diff(doubles(times[:4096]))
    steps = steps[np.isfinite(steps)]
    if not len(forward := steps[steps > 0]):
        return None
    typical = np.sort(forward)[(len(forward) - 1) // 2]
    # The mean is far more precise than one step: rounding and jitter cancel in it.
    regular = np.delete(steps, _clock_jumps(steps / typical - 1)[0])
    return float(f"{1 / (regular.mean() if regular.sum() > 0 else typical):.7g}")


def check_precision(times: h5py.Dataset, rate: float) -> None:
    """Refuse times whose type is too coarse to tell one sample from the next."""
    if not len(times):
        return
    largest = max(abs(times[0]), abs(times[-1]))
    if (np.spacing(largest) if times.dtype.kind == "f" else (1 / rate) % 1) > 0.25 / rate:
        raise InputError(
            f"'{label(times)}' is {times.dtype.name}, too coarse for samples at {rate:g} Hz "
            f"near {largest:g} s; store times as float64 seconds"
        )


def find_jumps(times: h5py.Dataset, rate: float) -> tuple[Jump, ...]:
    """The samples from which the times stay more than half a step early or late."""
    jumps: list[Jump] = []
    for start in range(0, len(times), _BLOCK):
        first = max(start - _MARGIN, 0)
        block = doubles(times[first : start + _BLOCK + _MARGIN])
        if not np.isfinite(block).all():
            raise InputError(f"'{label(times)}' holds values that are not finite")
        for step, missing in zip(*_clock_jumps(np.diff(block) * rate - 1), strict=True):
            if start <= first + step < start + _BLOCK:
                jumps.append(Jump(int(first + step + 1), float(block[step + 1]), float(missing)))
        if len(jumps) > min(MAX_JUMPS, max(10, len(times) // 4)):
            raise InputError(
                f"'{label(times)}' is not evenly spaced at {rate:g} Hz: it jumps "
                f"{len(jumps)} times in its first {first + len(block)} samples"
            )
    return tuple(jumps)


def _clock_jumps(late: Array) -> tuple[Array, Array]:
    """The indices of the time steps that are jumps, and the size of each, in samples.

    `late` is by how many samples each step is too long. A jump shifts all later times, whereas
    jitter is cancelled by the following steps.
    """
    if not (np.abs(late) > 0.5).any():
        return np.empty(0, np.int64), np.empty(0)
    # Two robust estimates of the jitter's rms. The median deviation ignores a few dropped samples,
    # and the 10% quantile ignores many, since they only lengthen steps. For a unit Gaussian, these
    # are 0.6745 and -1.28.
    jitter = max(np.median(np.abs(late - np.median(late))) / 0.6745, -np.quantile(late, 0.1) / 1.28)
    jitter = min(jitter, _MAX_JITTER)
    sure = np.abs(late) > max(0.5, 6 * jitter)
    # One stray time makes a long and a short step that cancel, and is no jump.
    stray = np.abs(late[:-1] + late[1:]) < max(0.5, 4 * jitter)
    stray &= (sure[:-1] | sure[1:]) & (np.minimum(np.abs(late[:-1]), np.abs(late[1:])) > 0.25)
    undone = np.append(stray, False) | np.insert(stray, 0, False)
    missing = np.where(sure & ~undone, late, 0.0)
    if 6 * jitter > 0.5:
        # A jump that is smaller than the jitter still shifts the mean delay of the later samples.
        rest = np.where(sure | undone, 0.0, late)
        rest[1:][stray] += (late[:-1] + late[1:])[stray]
        width = math.ceil(200 * jitter**2)
        apart = np.convolve(missing != 0, np.ones(2 * width + 1))[width:-width] == 0
        missing += apart * _jumps_under_jitter(rest, width)
    steps = np.flatnonzero(np.abs(missing) > 0.5)
    return steps, missing[steps]


def _jumps_under_jitter(late: Array, width: int) -> Array:
    """For each step, the jump in whole samples, from the mean delay over `width` on each side."""
    from scipy.signal import find_peaks

    slips = np.zeros(len(late))
    if len(late) > 2 * width:
        change = np.convolve(late, 1 - np.abs(np.arange(1 - width, width)) / width, "valid")
        change -= np.median(change)
        peaks = find_peaks(np.abs(change), 0.55, distance=width)[0]
        slips[peaks + width - 1] = np.round(change[peaks])
    return slips
