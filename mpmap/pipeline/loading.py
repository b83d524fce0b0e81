"""From a request to a data set with its noise model and mask."""

import functools
import os
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import h5py

from mpmap._core.fit_options import named_maps
from mpmap._core.fitted import Fitted
from mpmap.errors import InputError, suggestion
from mpmap.io.maps.read import read_map
from mpmap.io.readers.options import ReadOptions
from mpmap.io.runs.gains_file import gains_path
from mpmap.io.runs.noise_file import ESTIMATED, SAVED, no_model_for, with_saved_noise
from mpmap.io.text import read_spectrum_table
from mpmap.model.polynomials import sees_no_i
from mpmap.noise.models import DetectorNoise, TabulatedSpectrum
from mpmap.options import DataOptions
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline.bands import properties_checksum
from mpmap.pipeline.data import Data, Files
from mpmap.pipeline.fingerprint import ADJUSTABLE, checksum, fingerprint, recorded
from mpmap.pipeline.fit_maps import read_fit_maps
from mpmap.pipeline.given_noise import check_given_noise, has_user_spectra, noise_checksum
from mpmap.pipeline.grid import on_grid
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.specs import dataset_spec
from mpmap.pipeline.targets import ephemeris_files
from mpmap.pixels.protocol import Pixelisation
from mpmap.pointing.mask import Mask
from mpmap.pointing.sky_map import SkyMap
from mpmap.tod.dataset import Dataset
from mpmap.tod.dipole import why_no_dipole
from mpmap.tod.preprocess.dipole import without_dipole
from mpmap.tod.preprocess.given_noise import GivenNoise
from mpmap.tod.source import Header
from mpmap.tod.streams import read_blocks

_ESTIMATE = {"auto": None, "stored": False, "estimate": True}


@dataclass(frozen=True)
class Request:
    """What is to be mapped, and how."""

    data: Data
    options: MapOptions
    noise: str | GivenNoise = "auto"
    """A key of `_ESTIMATE`, the path of a model, or the caller's own model."""
    mask: Any = None
    """A path, or a full-sky array."""

    @classmethod
    def of(
        cls, data: DataOptions, options: MapOptions, reading: ReadOptions, comm: Communicator
    ) -> "Request":
        """The request of a command, whose data are files. Collective."""
        return cls(Files.find(data.inputs, reading, comm), options, data.noise, data.mask)

    def settings(self) -> dict[str, Any]:
        """The inputs and options, as run.json lists them."""
        mask = self.mask if self.mask is None or isinstance(self.mask, str) else "an array"
        data: dict[str, Any] = {"inputs": [], "noise": str(self.noise), "mask": mask}
        if isinstance(self.data, Files):
            data |= {"inputs": list(self.data.inputs), **asdict(self.data.reading)}
        table = {} if isinstance(self.options.gains, str) else {"gains": "a table"}
        return data | asdict(self.options.portable()) | table


@dataclass(frozen=True)
class Loaded:
    dataset: Dataset
    mask: Mask | None
    estimate: bool | None
    """Whether to estimate the noise; None leaves that to `NoiseSource`."""
    files: Sequence[str] = ()
    """The files of the data, and any others that were named as inputs."""
    noise_file: str | None = None
    gains_file: str | None = None
    is_partial: bool = False
    """Whether the noise file lacks some chunks, whose noise must then be estimated."""
    fit_maps: Mapping[str, SkyMap] = field(default_factory=dict)
    fitted: tuple[Fitted, ...] = ()
    """All ranks' fitted values of the instrument, by which the data have been corrected."""


def load(request: Request, comm: Communicator) -> Loaded:
    """Read the headers, the mask and any noise model, and distribute the streams. Collective."""
    data, word = request.data, _noise_word(request)
    given = request.noise if isinstance(request.noise, GivenNoise) else None

    def make(options: MapOptions) -> Dataset:
        dataset = data.dataset(dataset_spec(options, given), comm)
        check_template_inputs(dataset, options, comm)
        return dataset

    dataset = on_grid(make, request.options, comm)
    if given is not None:
        check_given_noise(given, dataset.streams, comm)
    mask = read_mask(request.mask, request.options.nest, dataset.grid, comm)
    noise = None if word in _ESTIMATE else comm.on_first(lambda: _noise_path(str(request.noise)))
    with comm.together():
        if noise is not None:
            dataset = _with_noise(dataset, noise)
        if word == "estimate" and any(s.source.header.bandwidth for s in dataset.streams):
            raise InputError("noise 'estimate' cannot bin demodulated streams; leave it at auto")
        for stream in dataset.streams if word == "stored" else ():
            if stream.noise is None:
                origin = stream.source.header.origin
                raise InputError(
                    f"{origin}: no noise model is stored for detector {stream.detector}"
                )
    lacking = [stream for stream in dataset.streams if stream.noise is None]
    is_partial = noise is not None and bool(comm.total(len(lacking)))
    if is_partial and not comm.total(len(dataset.streams) - len(lacking)):
        with comm.together():  # a model of none of these data is surely the wrong file
            if lacking:
                raise InputError(f"{noise}: {no_model_for(lacking[0])}, nor for any other")
    files = []
    if isinstance(data, Files):
        files = [*dataset.origins, *(file.path for file in data.files if file.explicit)]
    gains = comm.on_first(lambda: gains_path(request.options.gains))
    files += [gains] if gains else []
    maps = read_fit_maps(request.options.fit_maps, request.options.nest, dataset, comm)
    files += fit_map_files(request.options)
    return Loaded(dataset, mask, _ESTIMATE.get(word, False), files, noise, gains, is_partial, maps)


def fit_map_files(options: MapOptions) -> list[str]:
    return [one.source for one in named_maps(options.fit_maps) if isinstance(one.source, str)]


def check_template_inputs(dataset: Dataset, options: MapOptions, comm: Communicator) -> None:
    """Refuse data that lack an angle on which a template depends. Collective."""
    with comm.together():
        for header in (stream.source.header for stream in dataset.streams):
            if problem := _unusable(header, options):
                raise InputError(f"{header.origin}: {problem}")
        blocks = read_blocks(dataset.streams, few=1) if options.poly_order_qu is not None else ()
        polarised = any(sees_no_i(block.samples) for block in blocks)
    if options.poly_order_qu is not None and not comm.total(polarised):
        raise InputError(
            "option 'poly_order_qu' needs demodulated streams or pair differences, but every "
            "stream sees I; give poly_order alone"
        )


def _unusable(header: Header, options: MapOptions) -> str | None:
    for name in ("ground", "ground_bins") * (not header.has_azimuth):
        if getattr(options, name):
            return f"it holds no azimuth, which {name} needs"
    if options.poly_order is not None and not header.has_azimuth:
        return "it holds no azimuth, which poly_order needs to find the sweeps"
    if options.mask_field is not None and options.mask_field not in header.aux:
        return f"mask_field '{options.mask_field}' is not among its aux; name it with 'aux' too"
    if options.airmass and not header.has_elevation:
        return "it holds no elevation, which airmass needs"
    if options.hwp_harmonics and not header.has_hwp:
        return "it holds no half-wave plate angle, which hwp_harmonics needs"
    if options.dipole != "none" and (problem := why_no_dipole(header)):
        return f"option 'dipole' cannot be used: {problem}"
    return None


def identify(request: Request, loaded: Loaded, comm: Communicator) -> str:
    """The fingerprint of all that the map depends on. Collective."""
    settings = recorded(request.options.portable(), ADJUSTABLE)
    named = loaded.noise_file, request.mask, loaded.gains_file, *ephemeris_files(request.options)
    paths = [path for path in named if isinstance(path, str)] + fit_map_files(request.options)
    if loaded.gains_file:
        settings["gains"] = "a file"
    if isinstance(request.data, Files):
        settings |= recorded(request.data.reading)
        paths = [*loaded.dataset.origins, *paths]
    else:
        streams, dipole = loaded.dataset.streams, request.options.dipole
        # The dipole brings the velocity into the sum, where the map depends on it.
        streams = streams if dipole == "none" else without_dipole(streams, dipole)
        settings["arrays"] = checksum(streams, comm)
        if properties := properties_checksum(loaded.dataset, request.options, comm):
            settings["properties"] = properties
    if loaded.mask is not None and not isinstance(request.mask, str):
        settings["mask"] = zlib.crc32(loaded.mask.bits.data)
    if request.options.geometry is not None:
        settings["geometry"] = repr(loaded.dataset.grid)
    if isinstance(request.noise, GivenNoise) or has_user_spectra(loaded.dataset, comm):
        settings["noise"] = noise_checksum(loaded.dataset.streams, comm)
    word = loaded.noise_file is None and _noise_word(request)
    return comm.on_first(lambda: fingerprint(paths, [settings, word]))


def read_mask(mask: Any, nest: bool, grid: Pixelisation, comm: Communicator) -> Mask | None:
    """The mask from a path or an array, or None if none is given. Collective."""

    def read(path: str) -> Mask:
        file = read_map(path, columns=1)
        return Mask.from_pixels(file.grid, file.pixels, file.maps[0])

    if isinstance(mask, str):
        return comm.on_first(lambda: read(mask))
    with comm.together():
        return None if mask is None else Mask.from_map(mask, nest, grid)


def _noise_word(request: Request) -> str:
    """Option `noise` in lower case. The caller's own model counts as "stored"."""
    return request.noise.strip().lower() if isinstance(request.noise, str) else "stored"


def _noise_path(given: str) -> str:
    if os.path.isdir(given):
        for name in (SAVED, ESTIMATED):
            if os.path.exists(path := os.path.join(given, name)):
                return path
        raise InputError(f"option 'noise': the folder {given} has no {SAVED} or {ESTIMATED}")
    if not os.path.exists(given):
        hint = "" if os.sep in given or "." in given else f"; {suggestion(given, _ESTIMATE)}"
        raise InputError(f"option 'noise': there is no file {given}{hint}")
    return given


def _with_noise(dataset: Dataset, path: str) -> Dataset:
    if path.lower().endswith((".h5", ".hdf5")) or h5py.is_hdf5(path):
        return with_saved_noise(dataset, path)
    table = read_spectrum_table(path)
    model = functools.cache(lambda rate: DetectorNoise(TabulatedSpectrum(*table, rate)))
    streams = [replace(s, noise=model(s.chunk.sample_rate)) for s in dataset.streams]
    return replace(dataset, streams=streams)
