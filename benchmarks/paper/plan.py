"""What is simulated, how it is mapped, and how often."""

from dataclasses import dataclass
from typing import Any

from mpmap.sim.config import SimulationConfig, configure

SETS = ("atmosphere", "detector", "fence", "no-b")
BASELINES = (1, 5, 10, 100, 400, 1200)
WITH_PRIOR = tuple(f"destripe-{seconds}" for seconds in BASELINES)
WITHOUT_PRIOR = tuple(f"no-prior-{seconds}" for seconds in BASELINES)
WITH_SPECTRA = ("ml", "destripe-1", "bin")
WITH_RESIDUAL_SPECTRA = ("ml", "destripe-1", "destripe-400", "bin")
WITH_FILTER_FUNCTION = ("ml", "destripe-1", "filter")
METHODS: dict[str, dict[str, Any]] = {
    "ml": {"method": "ml"},
    "ml-minres": {"method": "ml", "solver": "minres"},
    "bin": {"method": "bin"},
    "filter": {"method": "filter"},
    **{f"destripe-{seconds}": {"baseline": seconds} for seconds in BASELINES},
    **{f"no-prior-{seconds}": {"baseline": seconds, "prior": "none"} for seconds in BASELINES},
}

# The paper's disc has 7 degrees, but our sabre scan is complete only to 6.46.
RADIUS = 6.4
TAPERS = {2: 4.3, 41: 1.61}
BIN_WIDTH = 40
# Noise-only realisations are numbered from here, so that none shares its noise with a sky's.
FIRST_NOISE_ONLY = 100_000


@dataclass(frozen=True)
class Size:
    """What a realisation does depends on its number alone, so a run can be extended."""

    name: str
    lmax: int
    realisations: dict[str, int]
    """For each set, with a sky; as many again have none."""
    checked: int
    """The first so many are also filtered, and mapped without prior, without noise and as a sum."""
    by_minres: int
    """The first so many are also mapped with the paper's likelihood solver."""

    def config(self, name: str) -> SimulationConfig:
        changes: dict[str, Any] = {}
        if self.name == "quick":
            changes = {
                "scan": {"passes": 2, "duration": 4320, "sample_rate": 20},
                "focal_plane": {"hwp_rate": 1.0},
                "sky": {"nside": 256},
            }
        return configure(f"paper-{name}", changes)

    def methods(self, name: str, number: int) -> tuple[str, ...]:
        """Those that map a realisation with a sky."""
        if name == "no-b":  # its noise is the detector set's, so only its spectra are new
            return WITH_SPECTRA
        return (
            *("ml", "bin", *WITH_PRIOR),
            *(("filter", *WITHOUT_PRIOR) if number < self.checked else ()),
            *(("ml-minres",) if number < self.by_minres else ()),
        )


FULL = Size("full", 1000, {"atmosphere": 200, "detector": 50, "fence": 50, "no-b": 50}, 10, 2)
QUICK = Size("quick", 480, {"atmosphere": 10, "detector": 4, "fence": 4, "no-b": 8}, 2, 0)
SIZES = {size.name: size for size in (FULL, QUICK)}
