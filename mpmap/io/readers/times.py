"""Sample times in seconds, reduced to a start, a rate and the jumps."""

import h5py
import numpy as np

from mpmap._core.arrays import doubles
from mpmap.errors import InputError
from mpmap.io.hdf5 import label

MAX_JUMPS = 100_000
RATE_TOLERANCE = 1e-3
_BLOCK = 2**16


def measured_rate(times: h5py.Dataset) -> float | None:
    """The sample rate in Hz that the first times show, or None if they show none."""
    with np.errstate(invalid="ignore"):
        steps = np.diff(doubles(times[:4096]))
    steps = steps[(steps > 0) & np.isfinite(steps)]
    if not len(steps):
        return None
    typical = np.sort(steps)[(len(steps) - 1) // 2]
    # The mean is far more precise than one step, which Unix times round to 0.2 microseconds.
    return float(f"{1 / steps[np.abs(steps - typical) < typical / 2].mean():.7g}")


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


def find_jumps(times: h5py.Dataset, rate: float) -> tuple[tuple[int, float], ...]:
    """The index and time of each sample that is more than half a step early or late."""
    jumps: list[tuple[int, float]] = []
    for start in range(0, len(times), _BLOCK):
        block = doubles(times[start : start + _BLOCK + 1])
        if not np.isfinite(block).all():
            raise InputError(f"'{label(times)}' holds values that are not finite")
        after = 1 + np.flatnonzero(np.abs(np.diff(block) - 1 / rate) > 0.5 / rate)
        jumps += zip((start + after).tolist(), block[after].tolist(), strict=True)
        if len(jumps) > min(MAX_JUMPS, max(10, len(times) // 4)):
            raise InputError(
                f"'{label(times)}' is not evenly spaced at {rate:g} Hz: it jumps "
                f"{len(jumps)} times in its first {start + len(block)} samples"
            )
    return tuple(jumps)
