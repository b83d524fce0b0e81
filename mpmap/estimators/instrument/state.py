"""The present values of the parameters that are fitted, and the streams as they correct them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpmap._core.arrays import Array, boundaries
from mpmap.estimators.instrument.slots import Slots
from mpmap.model.instrument import Parameter
from mpmap.model.sight import Sight, SolvedSky
from mpmap.tod.preprocess.corrections import Displaced, Piecewise, Responses, Subtracted
from mpmap.tod.source import Samples
from mpmap.tod.streams import SampleBlock, Stream

# What each stage takes, with the value that stands for a parameter that is not fitted.
_STAGES = (
    (Displaced, {"lag": [0.0], "pointing": [0.0, 0.0]}),
    (Responses, {"gain": [1.0], "efficiency": [1.0], "angle": [0.0]}),
)


@dataclass(frozen=True)
class Instrument:
    parameters: Sequence[Parameter]
    slots: Slots
    values: Array
    """(pieces, columns)."""

    @classmethod
    def nominal(cls, parameters: Sequence[Parameter], slots: Slots) -> "Instrument":
        row = [one.nominal for one in parameters for _ in range(one.width)]
        return cls(parameters, slots, np.tile(row, (slots.bounds[-1], 1)))

    @property
    def spans(self) -> dict[Parameter, slice]:
        """The columns of each parameter."""
        edges = boundaries(one.width for one in self.parameters).tolist()
        return {one: slice(*edges[k : k + 2]) for k, one in enumerate(self.parameters)}

    @property
    def by_column(self) -> list[Parameter]:
        return [one for one in self.parameters for _ in range(one.width)]

    @property
    def step_units(self) -> Array:
        """(pieces, columns): how far a step of 1 moves each value. A gain's step is relative."""
        return np.where(self.that_acts("multiplying"), self.values, 1.0)

    def that_acts(self, how: str) -> Array:
        """Whether the parameter of each column `acts` in this way."""
        return np.array([one.acts == how for one in self.by_column])

    def pointed(self, streams: Sequence[Stream]) -> list[Stream]:
        """`streams`, which stand for those of the slots, with their pointing corrected."""
        known = {
            p.name: self.values[:, at] for p, at in self.spans.items() if p.acts != "subtracted"
        }
        for stage, nominal in _STAGES:
            parts = (known.get(n, np.tile(v, (len(self.values), 1))) for n, v in nominal.items())
            values = np.hstack(list(parts))
            if known.keys() & nominal.keys():
                streams = stage.wrap(streams, [self._of(values, s) for s in range(len(streams))])
        return list(streams)

    def subtracted(self, streams: Sequence[Stream], sky: SolvedSky) -> list[Stream]:
        """`streams`, less the leakage of this `sky` through beams, and less any given maps."""
        parameters = [one for one in self.parameters if one.acts == "subtracted"]
        values = self.values[:, self.that_acts("subtracted")]

        def leak(stream: Stream, amounts: Piecewise, start: int, samples: Samples) -> Array:
            seen = Sight(sky, stream, SampleBlock(0, start, samples))
            with np.errstate(invalid="ignore", over="ignore"):  # flagged samples may hold anything
                columns = np.nan_to_num(np.vstack([one.columns(seen) for one in parameters]))
            return (columns * amounts.at(start, start + len(samples.signal))).sum(axis=0)

        leaks = [functools.partial(leak, one, self._of(values, s)) for s, one in enumerate(streams)]
        return Subtracted.wrap(streams, leaks) if parameters else list(streams)

    def _of(self, values: Array, stream: int) -> Piecewise:
        return Piecewise(self.slots.edges[stream], values[self.slots.rows(stream)])
