"""Other realisations of the noise, made from the residuals themselves: the wild bootstrap.

Each octave of a stream is taken back to time, and its signs are flipped at random, alike in all
detectors of a chunk. That keeps the spectrum, what the detectors share, and the places at which
the residuals are large, as they are where a bright sky has structure within pixels.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import fft

from mpmap._core.arrays import Array
from mpmap._core.seeds import generator
from mpmap.estimators.instrument.octaves import EDGES, bridged
from mpmap.estimators.instrument.slots import Slots
from mpmap.estimators.instrument.step import Residual
from mpmap.tod.streams import Stream

_RUN = 4  # values of an octave that share a sign, which keeps its spectrum to a quarter of it


def redrawn(streams: Sequence[Stream], residuals: Sequence[Residual], draw: int) -> list[Array]:
    found = []
    for stream, (values, good, unknowns) in zip(streams, residuals, strict=True):
        random, length = generator("bootstrap", draw, stream.chunk.index), len(values)
        coefficients = fft.dct(bridged(values, good), norm="ortho")
        slowest = coefficients[: EDGES[1]]
        slowest *= random.choice([-1.0, 1.0], len(slowest))
        for start, stop in itertools.pairwise([*EDGES[1:][EDGES[1:] < length], length]):
            signs = random.choice([-1.0, 1.0], -((start - stop) // _RUN)).repeat(_RUN)
            in_time = fft.idct(coefficients[start:stop]) * signs[: stop - start]
            coefficients[start:stop] = fft.dct(in_time)
        absorbed = min(unknowns / max(good.sum(), 1), 0.5)
        found.append(fft.idct(coefficients, norm="ortho") / np.sqrt(1 - absorbed))
    return found


def variances_from(draws: Sequence[Array], conditional: Array, slots: Slots) -> Array:
    """The variances (pieces, columns), from the steps that a few noise `draws` give. Collective.

    Few draws would give a noisy variance for each value. So each column's are taken to be a
    multiple of the `conditional` ones, plus the variance of the mean that all slots share.
    """
    known = conditional < np.inf
    means = [slots.mean(steps, known) for steps in draws]
    squares = np.mean([(x - mean) ** 2 for x, mean in zip(draws, means, strict=True)], axis=0)
    factors = slots.mean(squares / conditional, known)
    scaled = factors * np.where(known, conditional, 0.0)
    return np.where(known, scaled + np.mean(np.square(means), axis=0), np.inf)
