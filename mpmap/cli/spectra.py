"""Estimate the power spectra of a map, the cross-spectra of two, or those of a season's coadds.

Writes a text table, and a plot beside it. The window is by default the largest disc that the
observed pixels fill. Angles are in degrees, in the frame of the maps.

Given folders, it crosses the bundles of each and of each two, with TB and EB, and tests any null
maps against the flips.
"""

from __future__ import annotations

import argparse
import itertools
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from mpmap._core.settings import setting
from mpmap.cli.flags import add_settings, read_settings
from mpmap.errors import InputError

if TYPE_CHECKING:
    from mpmap._core.arrays import Array
    from mpmap.analysis.spectra import Bins, Spectra, SpectrumEstimator, Window
    from mpmap.analysis.spectra.season import Band
    from mpmap.io.maps.read import StoredMap
    from mpmap.parallel.communicator import Communicator


@dataclass(frozen=True, kw_only=True)
class SpectraSettings:
    out: str = setting("spectra.txt", "the table; the plot takes its name, with .png", "FILE")
    overwrite: bool = setting(False, "replace an existing table and plot")
    centre: tuple[float, ...] = setting((), "longitude and latitude of the disc", "DEG")
    radius: float | None = setting(None, "of the disc", "DEG", above=0, below=180)
    mask: str | None = setting(None, "in place of a disc: a map, positive where to look", "FILE")
    taper: tuple[float, ...] = setting(
        (), "width over which the window falls to 0; by default 1.61, or 6 pixels if more", "DEG"
    )
    taper_until: tuple[int, ...] = setting(
        (), "with several tapers, the last l of each but the last", "L", at_least=2
    )
    lmax: int | None = setting(None, "end of the last bin; by default 2 nside", "L", at_least=2)
    bin_width: int | None = setting(None, "by default, to suit the window", "N", at_least=1)
    bins: tuple[int, ...] = setting((), "the first l of each bin, in place of a width", "L")
    quantity: Literal["Dl", "Cl"] = setting("Dl", "flat in each bin; Dl is l (l + 1) Cl / 2 pi")
    pure: Literal["none", "B", "EB"] = setting("B", "which estimates are pure")
    fwhm: float = setting(
        0.0, "of the Gaussian beam to correct for", "ARCMIN", at_least=0, at_most=1e6
    )
    fwhms: tuple[float, ...] = setting(
        (), "the same, for each folder", "ARCMIN", at_least=0, at_most=1e6
    )
    beam: str | None = setting(None, "a text table of l, B_l and optionally B_l for P", "FILE")
    pixel_window: bool = setting(False, "correct for averaging within pixels")
    transfer: str | None = setting(None, "divide by a run's transfer.json", "FILE")
    observation_matrix: tuple[str, ...] = setting(
        (),
        "undo the filter of this matrix, with its mixing of E and B; or one for each folder",
        "FILE",
    )
    filter_skies: int = setting(
        10, "skies that measure that filter", "N", at_least=1, at_most=10**4
    )
    odd: bool = setting(False, "give TB and EB for files too, as for folders")
    noise_maps: tuple[str, ...] = setting((), "subtract the mean spectra of these maps", "FILE")
    noise_spectra: str | None = setting(None, "subtract this table of an earlier run", "FILE")

    def __post_init__(self) -> None:
        for clash, names in (
            (self.mask and (self.centre or self.radius), "mask, or centre and radius"),
            (self.bins and self.bin_width, "bins or bin_width"),
            (self.beam and self.fwhm, "beam or fwhm"),
            (self.fwhms and (self.beam or self.fwhm), "fwhms or one beam for all"),
            (self.transfer and self.observation_matrix, "transfer or observation_matrix"),
            (self.noise_maps and self.noise_spectra, "noise_maps or noise_spectra"),
        ):
            if clash:
                raise InputError(f"give {names}, not both")
        if len(self.centre) not in (0, 2):
            raise InputError("option 'centre' needs a longitude and a latitude")
        until = list(self.taper_until)
        if len(until) != max(len(self.taper) - 1, 0) or until != sorted(set(until)):
            raise InputError("option 'taper_until' needs one rising l for each taper but the last")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "map", metavar="MAP", help="a HEALPix FITS file of IQU, I or QU; or the folder of a coadd"
    )
    parser.add_argument("other", metavar="MAP2", nargs="*", help="a second map, or more folders")
    add_settings(parser, SpectraSettings)


def run(arguments: argparse.Namespace, comm: Communicator) -> int:
    from mpmap.parallel.progress import Progress

    with comm.together():
        if comm.rank == 0:
            (settings,) = read_settings(arguments, SpectraSettings)
            paths, warn = [arguments.map, *arguments.other], Progress(comm, show=True).warn
            are_folders = {Path(path).is_dir() for path in paths}
            if are_folders == {True}:
                _of_folders(paths, settings, warn)
            elif True in are_folders or len(paths) > 2:
                odd_one = next(path for path in paths[::-1] if not Path(path).is_dir())
                raise InputError(f"give one or two files, or only folders; {odd_one} is no folder")
            else:
                _of_files(paths, settings, warn)
    return 0


def _of_files(paths: list[str], settings: SpectraSettings, warn: Callable[[str], None]) -> None:
    from mpmap.analysis.spectra import read_spectra
    from mpmap.analysis.spectra.files import noise_bias, observed_by_all, read_map

    if len(paths) == 2 and settings.noise_maps:
        raise InputError("noise maps give the bias of one map's spectra, not of cross-spectra")
    _check_counts(settings, len(paths))
    table = _outputs(settings, [""])[0]
    first = read_map(paths[0])
    maps = [first, *(read_map(path, like=first) for path in paths[1:])]
    saved_bias = read_spectra(settings.noise_spectra) if settings.noise_spectra else None
    windows, bins, description = _windows(settings, first, observed_by_all(maps))
    places = range(len(maps))
    estimator, correct = _estimator(
        settings, windows, bins, places, first.frame, settings.odd, warn
    )
    splits = [(m.pixels, m.maps) for m in maps]
    spectra = estimator.cross(*splits) if len(splits) == 2 else estimator.estimate(*splits[0])
    spectra = replace(spectra, unit=first.unit)
    if settings.noise_maps:
        spectra -= noise_bias(estimator, settings.noise_maps, first)
    spectra = correct(spectra)
    spectra = spectra if saved_bias is None else spectra - saved_bias
    for path, file in zip(paths, maps, strict=True):
        print(f"{path}: columns {', '.join(file.names)}")
    print(f"window: {description}")
    _write(table, spectra, paths, description, settings)


def _of_folders(paths: list[str], settings: SpectraSettings, warn: Callable[[str], None]) -> None:
    from mpmap.analysis.spectra import season

    if settings.noise_maps or settings.noise_spectra:
        raise InputError("noise_maps and noise_spectra are for files; bundles have no noise bias")
    bands = season.read_bands(paths)
    _check_counts(settings, len(bands))
    crosses = list(itertools.combinations_with_replacement(range(len(bands)), 2))
    labels = [f"_{bands[i].name}_x_{bands[j].name}" * (len(bands) > 1) for i, j in crosses]
    tables, observed = _outputs(settings, labels), season.observed_by_all(bands)
    pairs = [season.pairs_of(bands[i], bands[j], warn) for i, j in crosses]
    windows, bins, description = _windows(settings, bands[0].stored(observed), observed)
    print(f"window: {description}")
    _test_nulls(bands, bins, settings, warn)
    for (i, j), table, crossed in zip(crosses, tables, pairs, strict=True):
        one, other = bands[i], bands[j]
        if i == j and len(one.bundles) == 1:
            print(f"{one.folder} has no bundles, so its own spectra include its noise")
        estimator, correct = _estimator(
            settings, windows, bins, sorted({i, j}), one.whole.coord, True, warn
        )
        spectra = correct(season.cross_spectra(estimator, one, other, crossed))
        maps = [str(one.folder), str(other.folder)]
        _write(table, replace(spectra, unit=one.whole.unit), maps, description, settings)


def _test_nulls(
    bands: Sequence[Band], bins: Bins, settings: SpectraSettings, warn: Callable[[str], None]
) -> None:
    from mpmap.analysis.spectra import SpectrumEstimator
    from mpmap.analysis.spectra.nulls import LEAST_FLIPS, probabilities_of
    from mpmap.analysis.spectra.season import write_nulls

    tests, path = {}, _nulls_path(settings)
    for band in (band for band in bands if any(name.endswith("-null") for name in band.splits)):
        if sum(name.startswith("flip-") for name in band.splits) < LEAST_FLIPS:
            advice = f"coadd with --flips {LEAST_FLIPS} or more"
            warn(f"the null maps of {band.folder} are not tested; {advice}")
            continue
        pixels = band.tested_pixels()
        try:
            windows = _windows(settings, band.stored(pixels), pixels)[0]
            estimator = SpectrumEstimator(windows, bins, pure=settings.pure, odd=True)
            found = probabilities_of(estimator, band.whole, band.splits)
        except InputError as error:
            raise InputError(f"the null tests of {band.folder}: {error}") from None
        for test, row in found.items():
            tests[band.name, test] = row
            print(f"{band.name} {test}: " + ", ".join(f"{name} {p:.3g}" for name, p in row.items()))
    if tests:
        write_nulls(path, tests)
        print(f"wrote the probabilities of the null tests to {path}")
    else:
        path.unlink(missing_ok=True)  # an earlier run's table would pass for this run's


def _check_counts(settings: SpectraSettings, count: int) -> None:
    if len(settings.fwhms) not in (0, count):
        raise InputError(f"option 'fwhms' needs one width for each of the {count} inputs")
    if len(settings.observation_matrix) not in (0, 1, count):
        raise InputError(f"option 'observation_matrix' needs one file, or one for each of {count}")


def _windows(
    settings: SpectraSettings, like: StoredMap, observed: Array
) -> tuple[dict[int, Window], Bins, str]:
    from mpmap.analysis.spectra.defaults import WindowChoice, choose_bins, choose_windows

    choice = WindowChoice(
        settings.mask, settings.centre, settings.radius, settings.taper, settings.taper_until
    )
    windows, description = choose_windows(choice, like, observed)
    bins = choose_bins(
        windows[0], settings.bins, settings.bin_width, settings.lmax, settings.quantity
    )
    return windows, bins, description


def _estimator(
    settings: SpectraSettings,
    windows: dict[int, Window],
    bins: Bins,
    places: Sequence[int],
    frame: str | None,
    odd: bool,
    warn: Callable[[str], None],
) -> tuple[SpectrumEstimator, Callable[[Spectra], Spectra]]:
    """The estimator for the inputs numbered `places`, and a function that undoes their filter."""
    from mpmap.analysis.spectra import SpectrumEstimator
    from mpmap.analysis.spectra.files import read_beam
    from mpmap.analysis.spectra.matrices import response_of
    from mpmap.analysis.spectra.transfer import unmixed, with_transfer

    beam = read_beam(settings.beam) if settings.beam else settings.fwhm
    if settings.fwhms:  # two Gaussian beams smooth a cross-spectrum as their rms would
        beam = (sum(settings.fwhms[k] ** 2 for k in places) / len(places)) ** 0.5
    if settings.transfer:
        beam = with_transfer(beam, Path(settings.transfer), bins.lmax, windows[0].nside, warn)
    estimator = SpectrumEstimator(
        windows, bins, pure=settings.pure, beam=beam, pixel_window=settings.pixel_window, odd=odd
    )
    if settings.transfer:
        return estimator, partial(unmixed, Path(settings.transfer))
    if not (files := settings.observation_matrix):
        return estimator, lambda spectra: spectra
    paths = list(dict.fromkeys(files[k % len(files)] for k in places))
    return estimator, response_of(estimator, paths, frame, settings.filter_skies).correct


def _write(
    table: Path, spectra: Spectra, maps: Sequence[str], window: str, settings: SpectraSettings
) -> None:
    from mpmap._core.version import __version__
    from mpmap.analysis.spectra import write_spectra
    from mpmap.analysis.spectra.plot import plot_spectra

    notes = {"mpmap": __version__, "maps": maps, "window": window, "settings": asdict(settings)}
    write_spectra(table, spectra, notes)
    plot_spectra(picture := table.with_suffix(".png"), spectra)
    print(f"wrote {len(spectra.bins)} bins up to l = {spectra.bins.lmax} to {table}, and {picture}")


def _nulls_path(settings: SpectraSettings) -> Path:
    return Path(settings.out).with_name(f"{Path(settings.out).stem}_nulls.csv")


def _outputs(settings: SpectraSettings, labels: Sequence[str]) -> list[Path]:
    """A table for each of `labels`, which follow the stem of its name."""
    table = Path(settings.out)
    if table.is_dir() or table.suffix.lower() in (".png", ".fits"):
        raise InputError(f"option 'out' must name a text file, such as spectra.txt, not {table}")
    if not table.parent.is_dir():
        raise InputError(f"the folder {table.parent} does not exist")
    tables = [
        table.with_name(table.stem + label + (table.suffix or ".txt" * bool(label)))
        for label in labels
    ]
    for path in [*tables, *(one.with_suffix(".png") for one in tables), _nulls_path(settings)]:
        if path.exists() and not settings.overwrite:
            raise InputError(f"{path} exists; use --overwrite to replace it")
    return tables
