"""The arguments of the Python interface, which add a few to the options that flags give too."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, MISSING, dataclass
from typing import Any, TypeGuard

from mpmap._core.settings import build, part_of, setting
from mpmap.errors import InputError
from mpmap.io.readers.options import ReadOptions
from mpmap.noise.models import NoiseModel, SpectrumModel
from mpmap.options import NOISE_HELP, OutputOptions
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.launch import wrap
from mpmap.pipeline.data import Data, Observations
from mpmap.pipeline.loading import Request
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.season.options import EachOptions
from mpmap.tod.observation import Observation
from mpmap.tod.preprocess.given_noise import GivenNoise

Path = str | os.PathLike[str]


@dataclass(frozen=True)
class ReadArguments(ReadOptions):
    inputs: Sequence[Path] | Path = setting(MISSING, "files, or folders to search", as_given=True)
    _: KW_ONLY
    comm: Any = setting(None, "an mpi4py communicator; by default all ranks of the launcher")


@dataclass(frozen=True)
class _First:
    observations: Iterable[Observation] | Data = setting(
        MISSING, "this rank's Observations, which may be none, or what read returns", as_given=True
    )


@dataclass(frozen=True, kw_only=True)
class MakerArguments(MapOptions, _First):
    noise: Path | NoiseModel | Mapping[str, SpectrumModel] = setting(
        "auto",
        f"{NOISE_HELP}; or, in place of any stored models, what an Observation takes as noise, or "
        "a dictionary of spectra by detector, in the unit in which the signal is stored",
        as_given=True,
    )
    mask: Any = setting(
        None,
        "a FITS file, a full-sky array of any nside in the map's ordering and frame, or an image "
        "of its CAR geometry; where it is 0, samples are mapped but not used to solve for noise",
    )
    comm: Any = setting(
        None, "an mpi4py communicator; by default that of read, or else this process alone"
    )
    gather: bool = setting(True, "give every rank the whole result, and not just its own pixels")
    progress: bool = setting(False, "show progress on standard error")

    def request(self, comm: Communicator) -> Request:
        data = self.observations
        data = data if isinstance(data, Data) else Observations(comm, data)
        mask = os.fspath(self.mask) if isinstance(self.mask, os.PathLike) else self.mask
        with comm.together():
            noise = os.fspath(self.noise) if _is_text(self.noise) else GivenNoise(self.noise)
        return Request(data, part_of(MapOptions, self), noise, mask)


@dataclass(frozen=True, kw_only=True)
class MapArguments(EachOptions, OutputOptions, MakerArguments):
    interrupt: Callable[[], bool] | None = setting(
        None,
        "asked between steps of the work; if true, what can be is saved and Interrupted is raised",
        as_given=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_each(self.out)
        if self.each and not self.gather:
            raise InputError("option 'each' gives every rank the whole sum, so gather must be true")
        if self.interrupt is not None and not callable(self.interrupt):
            raise InputError(f"option 'interrupt' must be a function, not {self.interrupt!r}")
        if self.out is None and (self.interrupt or part_of(OutputOptions, self) != OutputOptions()):
            raise InputError("the options for output and checkpoints need a folder; give out")


def _is_text(noise: object) -> TypeGuard[Path]:
    return isinstance(noise, str | os.PathLike)


def ranks_of(observations: object, comm: Any) -> Communicator:
    return observations.comm if comm is None and isinstance(observations, Data) else wrap(comm)


def agreed(kind: type[Any], given: dict[str, Any], comm: Communicator) -> Any:
    """The checked arguments, if every rank has passed the same options. Collective."""
    with comm.together():
        checked = build(kind, given)
    own = ("observations", "comm", "progress", "interrupt", "memory", "scratch")
    shared = {k: v is None if k == "mask" else v for k, v in vars(checked).items() if k not in own}
    if "noise" in shared:  # a model may not pickle, so `check_given_noise` compares its values
        shared["noise"] = os.fspath(checked.noise) if _is_text(checked.noise) else None
    if "templates" in shared:
        portable = part_of(MapOptions, checked).portable()
        shared |= {"templates": portable.templates, "fit_maps": portable.fit_maps}
    comm.require_same(shared, "options")
    return checked
