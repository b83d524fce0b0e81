"""Subtracting the dipole from calibrated streams, before any pair is differenced."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpmap._core.arrays import doubles
from mpmap.pointing.representations import weights_of
from mpmap.tod.dipole import Kind, dipole_along
from mpmap.tod.preprocess.pairs import before_pairing
from mpmap.tod.preprocess.stage import Span, Stage
from mpmap.tod.source import Samples, Source
from mpmap.tod.streams import Stream


class WithoutDipole(Stage):
    """Only the real data lose the dipole. Further signals and simulated noise never held it."""

    def __init__(self, source: Source, kind: Kind) -> None:
        super().__init__(source)
        self._kind = kind

    def apply(self, row: int, span: Span, parts: Sequence[Samples]) -> Samples:
        samples, header = parts[0], self.header
        dipole = dipole_along(header, header.times(np.arange(*span)), samples.pointing, self._kind)
        response = np.nan_to_num(weights_of(samples.pointing)[:, 0])
        return replace(samples, signal=doubles(samples.signal) - response * dipole)


def without_dipole(streams: Sequence[Stream], kind: Kind) -> list[Stream]:
    """`streams`, whose sources must all pass `has_velocity`, minus the dipole. Not collective."""
    return before_pairing(streams, lambda source: WithoutDipole(source, kind))
