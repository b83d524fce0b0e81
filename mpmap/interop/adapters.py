"""From the objects of other packages to data that can be mapped. No signal is copied."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import KW_ONLY, MISSING, dataclass
from typing import Any

from mpmap._core.settings import build, part_of, setting, takes
from mpmap.errors import InputError
from mpmap.interop.in_memory_litebird import InMemoryLitebird
from mpmap.interop.in_memory_sotodlib import InMemoryManager
from mpmap.interop.in_memory_toast import InMemoryObservation
from mpmap.io.readers.options import ReadOptions
from mpmap.io.readers.sotodlib.source import SotodlibSource
from mpmap.io.readers.toast.source import ToastSource
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.launch import launched, wrap
from mpmap.pipeline.data import Data
from mpmap.tod.dataset import Dataset, DatasetSpec, from_local_sources
from mpmap.tod.source import Source


@dataclass(frozen=True)
class _Arguments(ReadOptions):
    data: Any = setting(MISSING, "what this rank holds, which may be nothing")
    _: KW_ONLY
    comm: Any = setting(
        None, "an mpi4py communicator; by default TOAST's world, or all ranks of the launcher"
    )


@dataclass(frozen=True, eq=False)
class Adapted(Data):
    """Objects that stay on the rank that holds them, and are looked at when they are mapped."""

    objects: Sequence[Any]
    open: Callable[[Any, str], Source]
    """Makes the Source of an object, given its name in messages."""

    def dataset(self, spec: DatasetSpec, comm: Communicator) -> Dataset:
        where, sources = f" of rank {comm.rank}" * (comm.size > 1), []
        with comm.together():
            for number, one in enumerate(self.objects):
                origin = f"observation {number}{where}"
                try:
                    sources.append(self.open(one, origin))
                except InputError as error:
                    raise InputError(f"{origin}: {error}") from None
        return from_local_sources(sources, spec, comm, distinct=True)

    def __repr__(self) -> str:
        return f"<mpmap data: {len(self.objects)} observations on this rank>"


@takes(_Arguments)
def from_sotodlib(data: Any, **options: Any) -> Data:
    """sotodlib's AxisManagers, one or a list, to be passed wherever observations are.

    Each rank passes its own: other observations, or other detectors of the same one.

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> data = mpmap.from_sotodlib(axis_managers, input_unit="K")  # doctest: +SKIP
    >>> result = mpmap.make_map(data, geometry=(shape, wcs))  # doctest: +SKIP
    >>> sky = enmap.enmap(result.full_sky(), wcs)  # doctest: +SKIP
    """
    reading, comm = _checked(options, None)

    def source(manager: Any, origin: str) -> Source:
        held = InMemoryManager(manager)
        return SotodlibSource(held, lambda: nullcontext(held), origin, (origin, ""), reading)

    return Adapted(comm, _listed(data, "_fields"), source)


@takes(_Arguments)
def from_litebird(data: Any, **options: Any) -> Data:
    """litebird_sim's Observations, one or a list, to be passed wherever observations are.

    Each rank passes its own, such as `simulation.observations`, after `prepare_pointings`.

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> data = mpmap.from_litebird(simulation.observations)  # doctest: +SKIP
    >>> result = mpmap.make_map(data, nside=64, coord="G")  # doctest: +SKIP
    """
    reading, comm = _checked(options, None)
    # Ranks beyond litebird_sim's grid of blocks get observations without detectors.
    held = [one for one in _listed(data, "tod_list") if getattr(one, "n_detectors", 1)]
    return Adapted(comm, held, lambda one, origin: InMemoryLitebird(one, origin, reading))


@takes(_Arguments)
def from_toast(data: Any, **options: Any) -> Data:
    """A toast.Data, to be passed wherever observations are. Collective over its ranks.

    Parameters
    ----------
    {parameters}

    Examples
    --------
    >>> result = mpmap.make_map(mpmap.from_toast(toast_data), nside=64)  # doctest: +SKIP
    """
    if not (hasattr(data, "obs") and hasattr(data, "comm")):
        raise InputError(f"expected a toast.Data, not {type(data).__name__}")
    reading, comm = _checked(options, wrap(data.comm.comm_world))
    return toast_data([InMemoryObservation(one, reading) for one in data.obs], reading, comm)


def toast_data(
    held: Sequence[InMemoryObservation], reading: ReadOptions, comm: Communicator
) -> Data:
    def source(one: InMemoryObservation, origin: str) -> Source:
        return ToastSource(one, lambda: nullcontext(one), origin, reading)

    return Adapted(comm, held, source)


def _checked(
    options: dict[str, Any], ranks: Communicator | None
) -> tuple[ReadOptions, Communicator]:
    given = build(_Arguments, {"data": None, **options})
    comm = ranks or launched() if given.comm is None else wrap(given.comm)
    return part_of(ReadOptions, given), comm


def _listed(data: Any, mark: str) -> list[Any]:
    """`data` as a list. It is a single object if it has the attribute `mark`."""
    single = hasattr(data, mark) or isinstance(data, Data) or not isinstance(data, Iterable)
    return [data] if single else list(data)
