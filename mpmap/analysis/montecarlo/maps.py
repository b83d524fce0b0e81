"""The maps of one realisation, with as few solves as linearity allows."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace

from mpmap._core.arrays import Array
from mpmap._core.remainder import Remainder
from mpmap.analysis.montecarlo.draws import NoiseDraw, SkyDraw, sky_scanner
from mpmap.errors import InputError
from mpmap.pipeline.mapper import Mapper
from mpmap.result import MapResult
from mpmap.sim.config import GainErrorsConfig, SkyConfig
from mpmap.sim.gains import draw_gain
from mpmap.tod.units import is_temperature

KINDS = ("signal", "noise", "total")


@dataclass(frozen=True)
class Recipe:
    """What the realisations hold."""

    noise: NoiseDraw
    sky: SkyConfig
    seed: int
    """It seeds the skies and the gains."""
    frame: str | None
    """The frame in which to place a sky that has none of its own."""
    gain_errors: GainErrorsConfig = field(default_factory=GainErrorsConfig)


class Realiser:
    """Maps realisations with the set-up of `mapper`. Everything is collective over its ranks."""

    def __init__(self, mapper: Mapper, recipe: Recipe) -> None:
        self.mapper, self._recipe = mapper, recipe
        self._scanner: SkyDraw | None = None
        self._fixed_signal: MapResult | None = None

    def prepare(self, kinds: Collection[str]) -> None:
        """Set up the sky if `kinds` need it, and raise any fault in it."""
        if self._scanner is not None or set(kinds) <= {"noise"}:
            return
        mapper, recipe = self.mapper, self._recipe
        if not is_temperature(mapper.dataset.unit):
            raise InputError(
                f"a sky in kelvin cannot be added to data in the unit '{mapper.dataset.unit}'; "
                "ask for the kind 'noise' alone"
            )
        with mapper.context.comm.together():
            scanner = sky_scanner(mapper.streams, recipe.sky, recipe.seed, recipe.frame)
        self._scanner = scanner

    def maps(self, number: int, kinds: Collection[str]) -> dict[str, MapResult]:
        """This rank's share of the maps of realisation `number`, by kind."""
        self.prepare(kinds)
        if set(kinds) == {"total"} and self._recipe.sky.kind == "cmb":
            return {"total": self._solve(self._both, number)}
        made = {}
        if set(kinds) - {"noise"}:
            made["signal"] = self._signal_map(number)
        if set(kinds) - {"signal"}:
            made["noise"] = self._solve(self._noise, number)
        if "total" in kinds:
            made["total"] = _sum(made["signal"], made["noise"])
        return {kind: made[kind] for kind in KINDS if kind in kinds}

    def _signal_map(self, number: int) -> MapResult:
        result = self._fixed_signal or self._solve(self._sky, number)
        if self._recipe.sky.kind != "cmb" and not self._recipe.gain_errors:
            self._fixed_signal = result
        return result

    def _solve(self, draw: Callable[[int], list[Array]], number: int) -> MapResult:
        with self.mapper.context.comm.together():
            signals = draw(number)
        if self._recipe.gain_errors:
            key = (self._recipe.gain_errors, self._recipe.seed, number)
            for signal, stream in zip(signals, self.mapper.streams, strict=True):
                signal *= draw_gain(*key, stream.chunk.observation, stream.detector)
        return self.mapper.solve(signals).result

    def _sky(self, number: int) -> list[Array]:
        assert self._scanner is not None
        return self._scanner(number)

    def _noise(self, number: int) -> list[Array]:
        return self._recipe.noise(self.mapper.streams, number)

    def _both(self, number: int) -> list[Array]:
        signals = self._sky(number)
        for signal, noise in zip(signals, self._noise(number), strict=True):
            signal += noise
        return signals


def _sum(signal: MapResult, noise: MapResult) -> MapResult:
    """The map of the summed streams. It keeps the residual history of the noise."""
    assert signal.binned is not None and noise.binned is not None
    return replace(
        noise,
        maps=signal.maps + noise.maps,
        binned=signal.binned + noise.binned,
        remainder=_summed(signal.remainder, noise.remainder),
        converged=signal.converged and noise.converged,
    )


def _summed(signal: Remainder | None, noise: Remainder | None) -> Remainder | None:
    if signal is None or noise is None or signal.means is None or noise.means is None:
        return noise
    sums, data = noise.sums.copy(), slice(-len(noise.means), None)
    sums[:, data] += signal.sums[:, data]
    return replace(noise, means=signal.means + noise.means, sums=sums)
