"""noise_spectrum.json: a map's real noise, by multipole."""

from pathlib import Path

import numpy as np

from mpmap.errors import InputError
from mpmap.io.runs.record import read_json, write_json
from mpmap.pixels.noise_spectrum import NoiseSpectrum

NOISE_SPECTRUM, VERSION = "noise_spectrum.json", 1
_TABLES = ("measured", "error", "model", "white")


def write_noise_spectrum(path: Path, spectrum: NoiseSpectrum) -> None:
    write_json(path, {"version": VERSION, **vars(spectrum)})


def read_noise_spectrum(path: Path) -> NoiseSpectrum:
    content = read_json(path, VERSION, "measured", "a noise spectrum")
    try:
        edges = np.array(content["edges"], np.int64).reshape(-1)
        names = [name for name in "IP" if name in content["measured"]]
        measured, error, model, white = (
            {name: np.array(content[table][name], float).reshape(len(edges) - 1) for name in names}
            for table in _TABLES
        )
        flips, converged = int(content["flips"]), bool(content["converged"])
    except (KeyError, TypeError, ValueError, OverflowError) as problem:
        raise InputError(f"{path}: an entry is missing or malformed: {problem}") from None
    return NoiseSpectrum(edges, measured, error, model, white, flips, converged)
