"""Map-making from Python."""

import os
import warnings
from collections.abc import Iterator, Sequence, Sized
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import numpy.typing as npt
from scipy import sparse

from mpmap._core.arrays import Array
from mpmap._core.fitted import Fitted
from mpmap._core.settings import build, method_takes, part_of, takes
from mpmap.binning.data import MapSpec
from mpmap.errors import InputError, MapWarning
from mpmap.estimators.filter import Filter
from mpmap.estimators.timestreams import MeanSubtracted
from mpmap.io.readers.options import ReadOptions
from mpmap.model.template import Template
from mpmap.noise.models import CorrelatedNoise, NoiseModel
from mpmap.options import OutputOptions
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.context import Context
from mpmap.parallel.launch import launched, wrap
from mpmap.parallel.progress import Progress
from mpmap.parallel.threads import Threads, serial_libraries
from mpmap.pipeline.arguments import MakerArguments, MapArguments, ReadArguments, agreed, ranks_of
from mpmap.pipeline.choice import plainest
from mpmap.pipeline.covariance import CovariancePlan
from mpmap.pipeline.data import Data, Files
from mpmap.pipeline.gathering import gathered, reordered
from mpmap.pipeline.job import Job
from mpmap.pipeline.limits import limited
from mpmap.pipeline.loading import load
from mpmap.pipeline.noise_job import learn_noise
from mpmap.pipeline.observation_matrix import observation_matrix
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.problem import problem_of
from mpmap.pipeline.run import Run
from mpmap.pipeline.season.each import map_each
from mpmap.pipeline.specs import dataset_spec
from mpmap.pipeline.writing import Products
from mpmap.pixels.healpix.grid import Healpix
from mpmap.result import MapResult
from mpmap.tod.array_source import further_signal
from mpmap.tod.dataset import from_observations
from mpmap.tod.observation import Observation
from mpmap.tod.preprocess.stage import through_stages
from mpmap.tod.streams import by_chunk


@takes(ReadArguments)
def read(inputs: Any, *, comm: Any = None, **options: Any) -> Data:
    """Files of time-ordered data, to be passed wherever observations are. Collective.

    Nothing is read until they are mapped, and each rank then reads only its own share.

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> import pathlib, tempfile, mpmap
    >>> folder = pathlib.Path(tempfile.mkdtemp())
    >>> scan = mpmap.Observation(
    ...     signal=[1.0, 3.0], pixels=[2, 2], sample_rate=1.0, noise=mpmap.OneOverF(1.0)
    ... )
    >>> mpmap.write_observation(folder / "scan.h5", scan, nside=1)
    >>> result = mpmap.make_map(mpmap.read([folder]), nside=1, method="bin")
    >>> result.write(folder / "maps")
    """
    with _collective(launched() if comm is None else wrap(comm)) as ranks:
        with ranks.together():
            is_list = np.iterable(inputs) and not isinstance(inputs, str | Data)
            paths = list(inputs) if is_list else [inputs]
            if not paths or not all(isinstance(path, str | os.PathLike) and path for path in paths):
                raise InputError(f"inputs must name files or folders, and not be {inputs!r}")
        given = agreed(ReadArguments, {"inputs": list(map(os.fspath, paths)), **options}, ranks)
        return Files.find(given.inputs, part_of(ReadOptions, given), ranks)


@takes(MapArguments)
def make_map(
    observations: Any, nside: Any = None, *, comm: Any = None, **options: Any
) -> MapResult:
    """Make maps of time-ordered data. With `out` it does all that `mpmap map` does.

    On several ranks the call is collective, and each must pass the same options. Bad input raises
    InputError on all of them together, and doubtful data draw a MapWarning.

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> import numpy as np, mpmap
    >>> random, shape = np.random.default_rng(0), (2, 5000)
    >>> scan = mpmap.Observation(
    ...     signal=random.normal(size=shape),
    ...     pixels=random.integers(0, 48, shape),
    ...     psi=random.uniform(0, np.pi, shape),
    ...     sample_rate=50.0,
    ... )
    >>> result = mpmap.make_map([scan], nside=2, subpixel="none")
    >>> result.stokes, result.maps.shape, result.converged
    ('IQU', (3, 48), True)
    """
    ranks = ranks_of(observations, comm)
    with _begun(MapArguments, observations, nside, options, ranks) as (given, context):
        request = given.request(ranks)
        output, stopping = part_of(OutputOptions, given), given.interrupt or (lambda: False)
        if given.each:
            season = map_each(request, given, output, stopping, context.progress, ranks)
            result = season.total(context.progress, ranks)
        elif given.out is None:
            outcome, products = Run(request, load(request, ranks), context).solve()
            result = _delivered(outcome.result, products, given.gather)
        else:
            job = Job(request, output, context.progress, ranks)
            result = _delivered(*job.run(stopping), given.gather)
    _issue(result.warnings, ranks)
    return result


class MapMaker:
    """The set-up of `make_map`, kept for mapping many signals. Everything is collective.

    Examples
    --------
    >>> import mpmap
    >>> scan = mpmap.Observation(
    ...     signal=[1.0, 3.0], pixels=[2, 2], sample_rate=1.0, noise=mpmap.OneOverF(1.0)
    ... )
    >>> maker = mpmap.MapMaker([scan], nside=1, method="bin")
    >>> maker.solve().maps, maker.solve([[10.0, 20.0]]).maps
    (array([[2.]]), array([[15.]]))
    """

    @method_takes(MakerArguments)
    def __init__(
        self, observations: Any, nside: Any = None, *, comm: Any = None, **options: Any
    ) -> None:
        """Read the data, learn their noise if need be, and set the solver up.

        Parameters
        ----------
        {parameters}
        """
        ranks = ranks_of(observations, comm)
        with _begun(MakerArguments, observations, nside, options, ranks) as (given, context):
            request = given.request(ranks)
            self._run, self._gather = Run(request, load(request, ranks), context), given.gather
        self._mapper, self._issued = self._run.mapper, tuple(context.progress.warnings)
        _issue(self._issued, ranks)

    def solve(self, signals: Sequence[npt.ArrayLike] | None = None) -> MapResult:
        """Map the observations' own signals, or others.

        Parameters
        ----------
        signals : list of arrays, optional
            One for each of this rank's observations, of its shape and unit; or, for what `read`
            returned, one for each file in the order of their paths. They keep the pointing, flags
            and noise model. The first such call holds the pointing in memory.
        """
        with self._working() as ranks:
            with ranks.together():
                streams = None if signals is None else self._by_stream(signals)
            outcome, products = self._run.solve(streams)
            result = _delivered(outcome.result, products, self._gather)
        _issue([text for text in result.warnings if text not in self._issued], ranks)
        return result

    def test_for(self, templates: Sequence[Template | str]) -> tuple[Fitted, ...]:
        """How much of each template the map's residuals hold, without solving for it.

        The records are like those of `MapResult.fitted`. A value of many errors says that the data
        need the template. The map has absorbed a part of it, so the value itself is too small. This
        needs `method="destripe"`.

        Examples
        --------
        >>> import numpy as np, mpmap
        >>> random = np.random.default_rng(0)
        >>> warmth, noise = random.normal(size=(2, 10_000))
        >>> scan = mpmap.Observation(
        ...     signal=0.2 * warmth + noise,
        ...     pixels=random.integers(0, 12, 10_000),
        ...     sample_rate=10.0,
        ...     noise=mpmap.OneOverF(1.0),
        ...     aux={"thermometer": warmth},
        ... )
        >>> (row,) = mpmap.MapMaker([scan], nside=1).test_for(["thermometer"])
        >>> row.value > 10 * row.error
        True
        """
        with self._working():
            return self._mapper.test_for(templates)

    def inverse_covariance(self) -> Array:
        """The dense inverse of the map's noise covariance, for `method="destripe"`.

        Its rows are in the order of `solve().maps.ravel()`, over all pixels, and every rank gets
        the whole. It is singular: a mode that the data do not tell, such as the monopole of I, has
        no weight. A matrix that would not fit in memory raises InputError before any work.

        Examples
        --------
        >>> import mpmap
        >>> scan = mpmap.Observation(
        ...     signal=[1.0, 3.0], pixels=[2, 7], sample_rate=1.0, noise=mpmap.OneOverF(1.0)
        ... )
        >>> mpmap.MapMaker([scan], nside=1, baseline=2.0, prior="none").inverse_covariance()
        array([[ 0.5, -0.5],
               [-0.5,  0.5]])
        """
        progress = self._mapper.context.progress
        with self._working() as ranks:
            del progress.warnings[len(self._issued) :]  # those of earlier calls
            matrix = CovariancePlan(self._mapper).compute().matrix
        _issue(progress.warnings[len(self._issued) :], ranks)
        return matrix

    def observation_matrix(self) -> sparse.csr_array:
        """The sparse matrix that takes a sky to its filtered map, for `method="filterbin"`.

        Its rows and columns are in the order of `solve().maps.ravel()`, over all pixels, and every
        rank gets the whole. A matrix that would not fit in memory raises InputError after one pass
        over the pointing.

        Examples
        --------
        >>> import mpmap
        >>> scan = mpmap.Observation(
        ...     signal=[1.0, 3.0], pixels=[2, 7], sample_rate=1.0, noise=mpmap.OneOverF(1.0)
        ... )
        >>> mpmap.MapMaker([scan], nside=1, method="filterbin").observation_matrix().toarray()
        array([[ 0.5, -0.5],
               [-0.5,  0.5]])
        """
        with self._working():
            stored = observation_matrix(self._mapper)
        return stored.weighted.on_solved(stored.solved)

    @contextmanager
    def _working(self) -> Iterator[Communicator]:
        ranks, options = self._mapper.context.comm, self._mapper.options
        with _collective(ranks), limited(options, ranks, is_new=False):
            yield ranks

    def _by_stream(self, signals: Sequence[npt.ArrayLike]) -> list[Array]:
        dataset = self._mapper.dataset
        if not isinstance(signals, Sized):
            raise InputError("signals must be a list, with an array for each observation")
        if len(signals) != dataset.given:
            raise InputError(f"there are {len(signals)} signals for {dataset.given} observations")
        given = {id(s): further_signal(s.header, signals[i]) for i, s in dataset.sources.items()}
        return through_stages(self._mapper.streams, lambda source: given[id(source)])


@takes(MakerArguments)
def estimate_noise(
    observations: Any, nside: Any = None, *, comm: Any = None, **options: Any
) -> list[dict[str, Any]]:
    """The noise model of each chunk that this rank holds, learned from the data. Collective.

    Each has the keys "observation", "start_time", "detectors" (those that are not dead) and
    "noise", which an Observation of those detectors accepts: a CorrelatedNoise if `prior` is
    "correlated" or `modes` is given, and else a list of spectra. Temperatures are in kelvin.

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> import numpy as np, mpmap
    >>> random = np.random.default_rng(0)
    >>> noise, pixels = random.normal(0, 3, 20_000), random.integers(0, 12, 20_000)
    >>> scan = mpmap.Observation(signal=noise, pixels=pixels, sample_rate=50.0)
    >>> (chunk,) = mpmap.estimate_noise([scan], nside=1)
    >>> round(chunk["noise"][0].sigma, 1)
    3.0
    """
    ranks = ranks_of(observations, comm)
    with _begun(MakerArguments, observations, nside, options, ranks) as (given, context):
        request = given.request(ranks)
        if given.prior == "auto" and given.modes is None:
            request = replace(request, options=replace(request.options, prior="detector"))
        streams = learn_noise(load(request, ranks), request.options, context).streams
    _issue(context.progress.warnings, ranks)
    found = []
    for rows in by_chunk(streams):
        chunk, models = streams[rows[0]].chunk, [streams[i].model for i in rows]
        own = [model.own for model in models]
        noise: NoiseModel = own
        if request.options.prior in ("auto", "correlated"):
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
    taken to be noise.

    Parameters
    ----------
    signal, flags : arrays
        As in an Observation, like `noise` and `sample_rate`.
    seed : int or None
        With None the gaps get the realisation's expectation.
    boundary : "open" or "periodic"

    Examples
    --------
    >>> import numpy as np, mpmap
    >>> ramp, walk = np.arange(100.0), mpmap.OneOverF(0.01, f_knee=50.0, alpha=2.0)
    >>> mpmap.fill_gaps(ramp, abs(ramp - 50) < 2, walk, 1.0, seed=None)[49:52].round(1)
    array([49., 50., 51.])
    """
    pixels = np.broadcast_to(0, np.shape(signal))
    data = Observation(
        signal=signal, pixels=pixels, flags=flags, noise=noise, sample_rate=sample_rate
    )
    choice = {"gap_fill": "mean"} if seed is None else {"gap_fill": "noise", "seed": seed}
    options = {"nside": 1, "method": "filter", "boundary": boundary, "tol": 1e-9, **choice}
    with _collective(Communicator()) as comm:
        checked = plainest(build(MapOptions, options))
        context = Context(comm, Progress(comm), Threads())
        dataset = from_observations([data], dataset_spec(checked), comm)
        if noise is None:
            raise InputError("filling gaps needs a noise model")
        sky = MapSpec(Healpix(1), "I", 0.0)
        method = Filter(problem_of(dataset.streams, sky, checked, context))
        timestreams = method.timestreams
        centred = MeanSubtracted(timestreams, None)
        samples, _ = method.fill_gaps("gaps", centred.whole())
    means, good = centred.means, np.ones(len(samples), bool)
    good[timestreams.gaps] = False
    rows, kept = range(len(means)), np.s_[:, : pixels.shape[-1]]
    filled = timestreams.layout.rows(samples, rows)[kept] + np.array(means)[:, None]
    good = timestreams.layout.rows(good, rows)[kept]
    return np.where(good, signal, filled).reshape(pixels.shape)


@contextmanager
def _collective(ranks: Communicator) -> Iterator[Communicator]:
    with ranks.guard(), serial_libraries():
        yield ranks


@contextmanager
def _begun(
    kind: type[Any], observations: Any, nside: Any, options: dict[str, Any], comm: Communicator
) -> Iterator[tuple[Any, Context]]:
    first = {"observations": observations} | ({} if nside is None else {"nside": nside})
    with _collective(comm):
        given = agreed(kind, first | options, comm)
        progress = Progress(comm, given.progress, loud=False)
        with limited(given, comm):
            yield given, Context(comm, progress, Threads(given.threads))


def _delivered(share: MapResult, products: Products, gather: bool) -> MapResult:
    nest = products.options.nested
    result = gathered(share, nest, products.comm) if gather else reordered(share, nest)
    return replace(result, writer=replace(products, gathered=gather))


def _issue(texts: Sequence[str], comm: Communicator) -> None:
    for text in texts if comm.rank == 0 else ():
        warnings.warn(text, MapWarning, stacklevel=3)
