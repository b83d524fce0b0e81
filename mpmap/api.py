"""Map-making from Python."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import numpy.typing as npt

from mpmap._core.arrays import Array
from mpmap._core.settings import build
from mpmap.binning.data import MapSpec
from mpmap.errors import InputError
from mpmap.estimators.filter import Filter
from mpmap.noise.models import CorrelatedNoise, NoiseModel
from mpmap.options import MapOptions
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.context import Context
from mpmap.parallel.launch import wrap
from mpmap.parallel.progress import Progress
from mpmap.parallel.threads import Threads, serial_libraries
from mpmap.pipeline import noise as estimation
from mpmap.pipeline.mapper import Mapper, skies
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pointing.mask import Mask
from mpmap.result import MapResult, gathered
from mpmap.tod.dataset import Dataset, from_observations
from mpmap.tod.observation import Observation
from mpmap.tod.streams import by_chunk


def make_map(
    observations: Iterable[Observation],
    nside: int,
    *,
    mask: npt.ArrayLike | None = None,
    comm: Any = None,
    progress: bool = False,
    **options: Any,
) -> MapResult:
    """Map `observations` at `nside`. `options` are the fields of `MapOptions`.

    With an mpi4py `comm` the call is collective: each rank passes the observations that it holds,
    which may be none, and every rank gets the whole result. `mask` is a full-sky array of any
    nside, in the map's ordering and frame; samples where it is 0 are binned but not used to solve
    for the offsets. Bad input raises InputError, on all ranks together.
    """
    return MapMaker(observations, nside, mask=mask, comm=comm, progress=progress, **options).solve()


class MapMaker:
    """The set-up of `make_map`, with the same arguments, kept for mapping many signals."""

    def __init__(
        self,
        observations: Iterable[Observation],
        nside: int,
        *,
        mask: npt.ArrayLike | None = None,
        comm: Any = None,
        progress: bool = False,
        **options: Any,
    ) -> None:
        with _collective(comm) as ranks:
            dataset, checked, bits, context = _prepare(
                observations, nside, mask, ranks, progress, options
            )
            self._mapper = Mapper(dataset, checked, context, bits)

    def solve(self, signals: Sequence[npt.ArrayLike] | None = None) -> MapResult:
        """Map the observations' own signals, or other `signals` of the same shapes and units.

        Those keep the pointing, flags and noise model. The first such call holds the pointing in
        memory, at 37 bytes a sample. Collective.
        """
        mapper = self._mapper
        with _collective(mapper.context.comm) as comm:
            with comm.together():
                streams = None if signals is None else self._by_stream(signals)
            return gathered(mapper.solve(streams).result, mapper.options.nest, comm)

    def _by_stream(self, signals: Sequence[npt.ArrayLike]) -> list[Array]:
        sources = self._mapper.dataset.arrays
        if self._mapper.options.pair_difference:
            raise InputError("further signals cannot be mapped with pair_difference")
        if len(signals) != len(sources):
            raise InputError(f"there are {len(signals)} signals for {len(sources)} observations")
        converted = {id(s): s.converted(signal) for s, signal in zip(sources, signals, strict=True)}
        return [converted[id(s.source)][s.row, s.chunk.span] for s in self._mapper.streams]


def estimate_noise(
    observations: Iterable[Observation],
    nside: int,
    *,
    mask: npt.ArrayLike | None = None,
    comm: Any = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """The noise model that `make_map` would estimate, for each chunk that this rank holds.

    Each has the keys "observation", "start_time", "detectors" (those that are not dead) and
    "noise", which an Observation of those detectors accepts. Temperatures are in kelvin.
    """
    with _collective(comm) as ranks:
        dataset, checked, bits, context = _prepare(observations, nside, mask, ranks, False, options)
        sky = skies(dataset, checked, bits, context)[1]
        streams = estimation.estimate_noise(dataset.streams, sky, checked, context).streams
    found = []
    for rows in by_chunk(streams):
        chunk, models = streams[rows[0]].chunk, [streams[i].model for i in rows]
        own = [model.own for model in models]
        noise: NoiseModel = own
        if checked.prior == "correlated":
            noise = CorrelatedNoise(own, np.array([m.couplings for m in models]), models[0].modes)
        detectors = [streams[i].detector for i in rows]
        names = {"observation": chunk.observation, "start_time": chunk.start_time}
        found.append({**names, "detectors": detectors, "noise": noise})
    return found


def fill_gaps(
    signal: npt.ArrayLike,
    flags: npt.ArrayLike,
    noise: NoiseModel,
    sample_rate: float,
    *,
    seed: int | None = 0,
    boundary: str = "open",
) -> Array:
    """`signal` (D, N) or (N), with a constrained noise realisation where it is flagged or NaN.

    The realisation has each detector's spectrum and continues the samples around it, which are all
    taken to be noise. With `seed=None` the gaps get its expectation instead.
    """
    pixels = np.broadcast_to(0, np.shape(signal))
    data = Observation(
        signal=signal, pixels=pixels, flags=flags, noise=noise, sample_rate=sample_rate
    )
    choice = {"gap_fill": "mean"} if seed is None else {"gap_fill": "noise", "seed": seed}
    options = {"method": "filter", "boundary": boundary, "tol": 1e-9, **choice}
    with _collective(None) as comm:
        dataset, checked, _, context = _prepare([data], 1, None, comm, False, options)
        if noise is None:
            raise InputError("filling gaps needs a noise model")
        method = Filter(dataset.streams, MapSpec(Healpix(1), "I", 0.0), checked, context)
        timestreams = method.timestreams
        _, means, samples = timestreams.load(None)
        samples, _ = method.fill_gaps("gaps", samples)
    rows, kept = range(len(means)), np.s_[:, : pixels.shape[-1]]
    filled = timestreams.layout.rows(samples, rows)[kept] + np.array(means)[:, None]
    good = timestreams.layout.rows(timestreams.pointing.good, rows)[kept]
    return np.where(good, signal, filled).reshape(pixels.shape)


@contextmanager
def _collective(comm: Any) -> Iterator[Communicator]:
    ranks = wrap(comm)
    with ranks.guard(), serial_libraries():
        yield ranks


def _prepare(
    observations: Iterable[Observation],
    nside: int,
    mask: npt.ArrayLike | None,
    comm: Communicator,
    show: bool,
    options: dict[str, Any],
) -> tuple[Dataset, MapOptions, Mask | None, Context]:
    with comm.together():
        checked = build(MapOptions, {"nside": nside, **options})
        bits = None if mask is None else Mask.from_map(mask, checked.nest)
    if comm.total((checked, mask is None) != comm.broadcast((checked, mask is None))):
        raise InputError("every rank must pass the same options")
    context = Context(comm, Progress(comm, show), Threads(checked.threads))
    return from_observations(observations, checked, comm), checked, bits, context
