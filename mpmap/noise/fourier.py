"""The real transforms that diagonalise stationary noise: cosine (open) and Fourier (periodic).

Both are one real FFT. Its complex output is read as real numbers, called slots, each of which
belongs to one frequency; a filter multiplies the slots by its gain at those frequencies.
"""

import functools
import math
import threading

import numpy as np
import pyfftw

from mpmap._core.arrays import Array
from mpmap._core.compiled import Doubles2, OutDoubles, OutDoubles2, OutReals2, Reals, Reals2, kernel

_planning = threading.Lock()


@functools.lru_cache(maxsize=256)
def fast_length(length: int) -> int:
    """The next even length with no prime factor above 7."""
    odd_parts = [1]
    for prime in (3, 5, 7):
        for part in odd_parts:  # grows while it is walked
            if part * prime < length:
                odd_parts.append(part * prime)
    return min(part << max((-(-length // part) - 1).bit_length(), 1) for part in odd_parts)


@functools.lru_cache(maxsize=8)
def slot_frequencies(length: int, periodic: bool, ascending: bool = False) -> tuple[Array, Array]:
    """The distinct frequencies in cycles per element, from zero up, and which each slot has.

    If `ascending`, the slots are in the order of `FourierTransform.to_ascending`.
    """
    k = np.arange(length // 2 + 1)
    if periodic:
        return k / length, np.repeat(k, 2)
    mirrored = -k % length
    slots = np.concatenate([k, mirrored[::-1]]) if ascending else np.stack([k, mirrored], 1).ravel()
    return np.arange(length) / (2 * length), slots


@kernel
def _fold(rows: Doubles2, folded: OutReals2) -> None:
    """The even elements and then the odd ones backwards, whose FFT gives the cosine transform."""
    n = rows.shape[1]
    for r in range(len(rows)):
        row, target = rows[r], folded[r]
        for i in range(n // 2):
            target[i], target[np.uint64(n - 1 - i)] = row[2 * i], row[2 * i + 1]
        if n % 2:
            target[n // 2] = row[n - 1]


@kernel
def _unfold(folded: Reals2, scale: float, rows: OutDoubles2) -> None:
    n = rows.shape[1]
    for r in range(len(rows)):
        row, source = rows[r], folded[r]
        for i in range(n // 2):
            row[2 * i], row[2 * i + 1] = scale * source[i], scale * source[np.uint64(n - 1 - i)]
        if n % 2:
            row[n - 1] = scale * source[n // 2]


@kernel
def _rotate(slots: OutReals2, cosines: Reals, sines: Reals, sign: float) -> None:
    for r in range(len(slots)):
        row = slots[r]
        for k in range(len(cosines)):
            real, imaginary, sine = row[2 * k], row[2 * k + 1], sign * sines[k]
            row[2 * k] = cosines[k] * real + sine * imaginary
            row[2 * k + 1] = cosines[k] * imaginary - sine * real


@kernel
def _rotate_and_back(slots: OutReals2, cosines: Reals, sines: Reals, gains: Reals2) -> None:
    """`_rotate`, multiply by `gains` (rows or 1, slots), and undo the rotation, in one pass."""
    for r in range(len(slots)):
        row, gain = slots[r], gains[r % len(gains)]
        for k in range(len(cosines)):
            cosine, sine = cosines[k], sines[k]
            real = gain[2 * k] * (cosine * row[2 * k] + sine * row[2 * k + 1])
            imaginary = gain[2 * k + 1] * (cosine * row[2 * k + 1] - sine * row[2 * k])
            row[2 * k] = cosine * real - sine * imaginary
            row[2 * k + 1] = cosine * imaginary + sine * real


@kernel
def _unpack(slots: Reals, scale: float, coefficients: OutDoubles) -> None:
    n = len(coefficients)
    for k in range(n // 2 + 1):
        coefficients[k] = scale * slots[2 * k]
    for k in range(1, (n + 1) // 2):
        coefficients[np.uint64(n - k)] = -scale * slots[2 * k + 1]


class FourierTransform:
    """Transforms `rows` arrays of `length` elements to their slots and back, in its own buffers.

    If the buffers are in `single` precision, gains must be too. The arrays are always in double.
    """

    def __init__(self, rows: int, length: int, periodic: bool, single: bool = False) -> None:
        self.length, self._periodic = length, periodic
        real, paired = (np.float32, np.complex64) if single else (np.float64, np.complex128)
        self._real = pyfftw.empty_aligned((rows, length), real)
        spectrum = pyfftw.empty_aligned((rows, length // 2 + 1), paired)
        self.slots: Array = spectrum.view(real)
        """(rows, 2 (length // 2 + 1)). A cosine coefficient k is in a real part, and minus the
        coefficient length - k in the imaginary part beside it."""
        # Measuring plans can take minutes, and would make results differ from run to run.
        flags = ("FFTW_ESTIMATE", "FFTW_DESTROY_INPUT")
        with _planning:
            self._forward = pyfftw.FFTW(self._real, spectrum, flags=flags)
            self._backward = pyfftw.FFTW(spectrum, self._real, (-1,), "FFTW_BACKWARD", flags)
        angles = np.pi / (2 * length) * np.arange(0 if periodic else length // 2 + 1)
        self._phases = np.cos(angles.astype(real)), np.sin(angles.astype(real))

    def forward(self, rows: Array) -> Array:
        """`slots`, filled from `rows`. The next call overwrites them."""
        self._to_fourier(rows)
        _rotate(self.slots, *self._phases, 1.0)
        return self.slots

    def backward(self, rows: Array) -> None:
        """Fill `rows` from `slots`, which are destroyed."""
        _rotate(self.slots, *self._phases, -1.0)
        self._from_fourier(rows)

    def to_ascending(self, rows: Array, out: Array) -> None:
        """`forward` into `out`, in the order of frequency."""
        slots, half = self.forward(rows), out.shape[1] // 2
        if self._periodic:
            out[:] = slots
        else:
            out[:, :half], out[:, half:] = slots[:, ::2], slots[:, ::-2]

    def from_ascending(self, given: Array, rows: Array) -> None:
        half = given.shape[1] // 2
        if self._periodic:
            self.slots[:] = given
        else:
            self.slots[:, ::2], self.slots[:, ::-2] = given[:, :half], given[:, half:]
        self.backward(rows)

    def filter(self, rows: Array, gains: Array, out: Array) -> None:
        """`forward`, times `gains` (rows or 1, slots), and `backward` into `out`."""
        self._to_fourier(rows)
        if self._periodic:
            self.slots *= gains
        else:
            _rotate_and_back(self.slots, *self._phases, gains)
        self._from_fourier(out)

    def _to_fourier(self, rows: Array) -> None:
        if self._periodic:
            self._real[:] = rows
        else:
            _fold(rows, self._real)
        self._forward.execute()

    def _from_fourier(self, rows: Array) -> None:
        self._backward.execute()
        if self._periodic:
            np.multiply(self._real, 1 / self.length, out=rows)
        else:
            _unfold(self._real, 1 / self.length, rows)


def cosine_coefficients(transform: FourierTransform, values: Array) -> Array:
    """The orthonormal cosine transform of `values` (n), apart from the scale of its mean."""
    coefficients = np.empty(len(values))
    _unpack(transform.forward(values[None])[0], math.sqrt(2 / len(values)), coefficients)
    return coefficients
