"""From a command's options to a data set with its noise model and mask."""

import functools
import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import h5py

from mpmap.cli.data_options import DataOptions
from mpmap.errors import InputError, suggestion
from mpmap.io.maps.read import read_healpix
from mpmap.io.readers.inputs import find_files, no_data, open_source
from mpmap.io.readers.options import ReadOptions
from mpmap.io.runs.noise_file import ESTIMATED, SAVED, with_saved_noise
from mpmap.io.text import read_spectrum_table
from mpmap.noise.models import DetectorNoise, TabulatedSpectrum
from mpmap.options import MapOptions
from mpmap.parallel.communicator import Communicator
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pointing.mask import Mask
from mpmap.tod.dataset import Dataset, from_sources

_ESTIMATE = {"auto": None, "stored": False, "estimate": True}
# A solve can be continued with other values of these.
_ADJUSTABLE = ("tol", "max_iterations", "threads")


@dataclass(frozen=True)
class Loaded:
    dataset: Dataset
    mask: Mask | None
    estimate: bool | None
    """As `Mapper` takes it."""
    fingerprint: str
    """Of the settings, and of the names, sizes and times of all files that the map depends on."""
    files: Sequence[str] = ()
    """Those of the data, and any others that were named as inputs."""
    noise_file: str | None = None


def load(
    data: DataOptions, reading: ReadOptions, options: MapOptions, comm: Communicator
) -> Loaded:
    """Read the files' headers and deal their streams to the ranks. Collective."""
    data.require_inputs()
    files = comm.on_first(lambda: find_files(data.inputs))
    openers = [functools.partial(open_source, file, reading) for file in files]
    dataset = from_sources(openers, options, comm)
    if dataset is None:
        raise no_data(data.inputs)
    mask = read_mask(data, comm)
    word = data.noise.strip().lower()
    noise = None if word in _ESTIMATE else comm.on_first(lambda: _noise_path(data.noise))
    with comm.together():
        if noise is not None:
            dataset = _with_noise(dataset, noise)
        for stream in dataset.streams if word == "stored" else ():
            if stream.noise is None:
                origin = stream.source.header.origin
                raise InputError(
                    f"{origin}: no noise model is stored for detector {stream.detector}"
                )
    paths = [*dataset.origins, *filter(None, (noise, data.mask))]
    settings = {
        k: v for k, v in (asdict(options) | asdict(reading)).items() if k not in _ADJUSTABLE
    }
    fingerprint = comm.on_first(lambda: _fingerprint(paths, [settings, noise is None and word]))
    inputs = [*dataset.origins, *(file.path for file in files if file.explicit)]
    return Loaded(dataset, mask, _ESTIMATE.get(word, False), fingerprint, inputs, noise)


def read_mask(data: DataOptions, comm: Communicator) -> Mask | None:
    """Collective."""

    def read(path: str) -> Mask:
        file = read_healpix(path, columns=1)
        return Mask.from_pixels(Healpix(file.nside, file.frame), file.pixels, file.maps[0])

    return comm.on_first(lambda: None if data.mask is None else read(data.mask))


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


def _fingerprint(paths: list[str], settings: object) -> str:
    files = [(os.path.basename(p), (s := os.stat(p)).st_size, s.st_mtime_ns) for p in paths]
    return hashlib.sha256(json.dumps([files, settings], sort_keys=True).encode()).hexdigest()
