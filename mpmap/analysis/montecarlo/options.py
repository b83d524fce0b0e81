"""The settings of a Monte Carlo that fills a folder."""

from dataclasses import MISSING, dataclass
from typing import Literal

from mpmap._core.settings import setting
from mpmap.errors import InputError
from mpmap.io.readers.options import ReadOptions
from mpmap.options import DataOptions
from mpmap.pipeline.options import MapOptions
from mpmap.sim.config import SimulationConfig


@dataclass(frozen=True, kw_only=True)
class MonteCarloOptions:
    out: str = setting(MISSING, "the folder for the maps", "DIR")
    first: int = setting(0, "the number of the first realisation", "N", at_least=0, at_most=1e12)
    realisations: int = setting(MISSING, "how many to make", "N", at_least=1, at_most=1e6)
    kinds: tuple[Literal["signal", "noise", "total"], ...] = setting(
        (), "the maps to make, where total is signal plus noise; by default all three"
    )
    group_size: int | None = setting(
        None, "ranks that work on one realisation; by default all", "RANKS", at_least=1
    )
    preset: str | None = setting(None, "in place of INPUT, a preset of mpmap simulate", "NAME")
    simulation: str | None = setting(None, "in place of INPUT, a simulation's settings", "FILE")
    sky: str | None = setting(None, "a HEALPix map, in place of a Gaussian CMB", "FILE")
    set: tuple[str, ...] = setting(
        (), "settings of the simulation; with INPUT only sky.KEY and gain_errors.KEY", "KEY=VALUE"
    )
    quiet: bool = setting(False, "show no progress")

    @property
    def is_simulated(self) -> bool:
        return self.preset is not None or self.simulation is not None


@dataclass(frozen=True)
class MonteCarloJob:
    job: MonteCarloOptions
    data: DataOptions
    options: MapOptions
    reading: ReadOptions
    config: SimulationConfig
    """With input files, only its seed, its sky and its gain errors count."""

    def __post_init__(self) -> None:
        if self.job.is_simulated == bool(self.data.inputs):
            raise InputError("give either INPUT files, or a simulation by --preset or --simulation")
        if self.job.is_simulated and self.reading != ReadOptions():
            raise InputError("the options for reading files do not apply to a simulation")
        if self.job.is_simulated and self.data.noise.lower() not in ("auto", "estimate"):
            raise InputError("with a simulation, option 'noise' must be auto or estimate")
