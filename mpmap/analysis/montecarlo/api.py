"""Monte Carlo from Python."""

import numbers
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mpmap._core.settings import build
from mpmap.analysis.montecarlo.draws import ModelNoise, chunk_keys
from mpmap.analysis.montecarlo.maps import KINDS, Realiser, Recipe
from mpmap.api import MapMaker
from mpmap.errors import InputError, suggestion
from mpmap.pipeline import realisations
from mpmap.pipeline.gathering import gathered
from mpmap.pipeline.grid import nside_like
from mpmap.pipeline.mapper import Mapper
from mpmap.result import MapResult
from mpmap.sim.config import GainErrorsConfig, SkyConfig
from mpmap.tod.observation import Observation


class MonteCarlo(MapMaker):
    """A MapMaker that also draws signals: noise of the observations' model, and a sky.

    `sky` holds the simulator's sky settings, such as {"fwhm": 30} or {"kind": "file", "file":
    "sky.fits"}; by default it is a CMB at the map's nside, and {"smooth": True} scans it at each
    sample's own position. `gain_errors` holds those settings likewise, such as {"detector": 0.1}.
    The option `seed` seeds every draw.
    """

    def __init__(
        self,
        observations: Iterable[Observation],
        nside: int | None = None,
        *,
        sky: Mapping[str, Any] | None = None,
        gain_errors: Mapping[str, float] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(observations, nside, **options)
        mapper = self._mapper
        checked = mapper.options
        _require_distinct_names(mapper)
        with mapper.context.comm.together():
            config = build(SkyConfig, {"nside": nside_like(checked), **(sky or {})}, "sky.")
            errors = build(GainErrorsConfig, gain_errors or {}, "gain_errors.")
        realisations.check_options(checked, gain_errors=bool(errors))
        keys = mapper.dataset.for_streams(chunk_keys(mapper.dataset.chunks), mapper.context.comm)
        noise = ModelNoise(checked.seed, realisations.draws_periodic_noise(checked), keys)
        recipe = Recipe(noise, config, checked.seed, mapper.dataset.frame, errors)
        self._realiser = Realiser(mapper, recipe)

    def realisation(self, number: int, kinds: Sequence[str] = KINDS) -> dict[str, MapResult]:
        """The maps of one realisation by kind: "signal", "noise" and their sum "total".

        Collective; every rank gets the whole maps.
        """
        comm, nest = self._mapper.context.comm, self._mapper.options.nested
        kinds = [kinds] if isinstance(kinds, str) else list(kinds)
        with self._working():
            if comm.total((number, kinds) != comm.broadcast((number, kinds))):
                raise InputError("every rank must ask for the same realisation and kinds")
            if not isinstance(number, numbers.Integral) or number < 0:
                raise InputError(f"realisations are numbered from 0, so there is no {number!r}")
            for kind in kinds:
                if kind not in KINDS:
                    raise InputError(f"unknown kind {kind!r}; {suggestion(str(kind), KINDS)}")
            shares = self._realiser.maps(number, kinds)
            return {kind: gathered(share, nest, comm) for kind, share in shares.items()}


def _require_distinct_names(mapper: Mapper) -> None:
    """Simultaneous detectors of one name would be given the same noise."""
    held = [(s.chunk.index, s.chunk.observation, s.detector) for s in mapper.streams]
    counts = Counter(item for items in mapper.context.comm.allgather(held) for item in items)
    for (_, observation, detector), count in counts.items():
        if count > 1:
            raise InputError(
                f"observation {observation} has {count} detectors named {detector}; each needs a "
                "name of its own, which seeds its noise"
            )
