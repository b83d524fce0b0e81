"""Replacing the noise models that are stored with the data by the caller's."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mpmap.errors import InputError, suggestion
from mpmap.noise.models import CorrelatedNoise, DetectorNoise, per_detector, scaled_rows
from mpmap.noise.tabulation import Tabulator, is_list, is_spectrum
from mpmap.tod.preprocess.stage import Span, Stage
from mpmap.tod.source import Header, Samples, Source


class GivenNoise:
    """A noise model for every observation, in the unit in which the signal is stored.

    `model` is what `Observation.noise` may be, or a mapping from detector names to spectra.
    """

    def __init__(self, model: Any) -> None:
        self.model, self._by_name = model, isinstance(model, Mapping) and not is_spectrum(model)
        self._tabulators: dict[tuple[float, int], Tabulator] = {}
        if self._by_name and not all(isinstance(name, str) for name in model):
            raise InputError("option 'noise': the keys must be the detectors' names, as text")
        if not all(map(is_spectrum, self.spectra())):
            raise InputError(
                "option 'noise' must be text, a spectrum (with sigma and excess), a list of "
                "spectra, a dictionary of them by detector, or a CorrelatedNoise; "
                f"this {type(model).__name__} is none of them"
            )

    def __str__(self) -> str:
        """The model's description in a run's record."""
        kinds = ", ".join(sorted({type(spectrum).__name__ for spectrum in self.spectra()}))
        if isinstance(self.model, CorrelatedNoise):
            return f"a model: CorrelatedNoise of {kinds}"
        each = "" if is_spectrum(self.model) else f" for each of {len(self.model)} detectors"
        return f"a model: {kinds}{each}"

    @property
    def names(self) -> list[str]:
        """The sorted names of the detectors, if the model is a mapping."""
        return sorted(self.model) if self._by_name else []

    def spectra(self) -> list[Any]:
        """All spectra of the model, as they were given."""
        model: Any = self.model
        if self._by_name:
            return [model[name] for name in self.names]
        parts: Any = (
            (model.detectors, model.modes) if isinstance(model, CorrelatedNoise) else (model,)
        )
        lists = (part if is_list(part) and not is_spectrum(part) else [part] for part in parts)
        return [spectrum for spectra in lists for spectrum in spectra]

    def rows(self, header: Header, used: Sequence[int]) -> tuple[DetectorNoise | None, ...]:
        """The new `header.noise`. A mapping need only name the detectors in the rows `used`."""
        # Lengths are rounded up to a power of 2, so that similar observations share their tables.
        size = header.sample_rate, 1 << header.samples.bit_length()
        tabulator = self._tabulators.setdefault(size, Tabulator(*size))
        model, names = self.model, header.detectors
        if self._by_name:
            for name in (names[row] for row in used if names[row] not in model):
                hint = f"; {suggestion(name, self.names)}" if model else ""
                raise InputError(f"it has no spectrum for detector {name}{hint}")
            model = [model[names[row]] for row in used]
        rows = used if self._by_name else range(len(names))
        found = scaled_rows(per_detector(tabulator.model(model), len(rows)), header.scale)
        return tuple(map(dict(zip(rows, found, strict=True)).get, range(len(names))))


class WithNoise(Stage):
    """The source with other noise models. As the first stage, it lets the others adapt them."""

    def __init__(self, source: Source, noise: GivenNoise, used: Sequence[int]) -> None:
        super().__init__(source)
        try:
            self.header = replace(source.header, noise=noise.rows(source.header, used))
        except InputError as error:
            raise InputError(f"{source.header.origin}: option 'noise': {error}") from None

    def read(self, rows: Sequence[int], spans: Sequence[Span]) -> Iterator[Samples]:
        return self.source.read(rows, spans)
