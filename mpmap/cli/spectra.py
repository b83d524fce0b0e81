"""Estimate the TT, EE, BB and TE spectra of a map, or the cross-spectra of two.

Writes a text table, and a plot beside it. The window is by default the largest disc that the
observed pixels fill. Angles are in degrees, in the frame of the maps.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from mpmap._core.settings import setting
from mpmap.cli.flags import add_settings, read_settings
from mpmap.errors import InputError

if TYPE_CHECKING:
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
    fwhm: float = setting(0.0, "of the Gaussian beam to correct for", "ARCMIN", at_least=0)
    beam: str | None = setting(None, "a text table of l, B_l and optionally B_l for P", "FILE")
    pixel_window: bool = setting(False, "correct for averaging within pixels")
    transfer: str | None = setting(None, "divide by a run's transfer.json", "FILE")
    noise_maps: tuple[str, ...] = setting((), "subtract the mean spectra of these maps", "FILE")
    noise_spectra: str | None = setting(None, "subtract this table of an earlier run", "FILE")

    def __post_init__(self) -> None:
        for clash, names in (
            (self.mask and (self.centre or self.radius), "mask, or centre and radius"),
            (self.bins and self.bin_width, "bins or bin_width"),
            (self.beam and self.fwhm, "beam or fwhm"),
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
        "map", metavar="MAP", help="a HEALPix FITS file of I, Q and U, of I, or of Q and U"
    )
    parser.add_argument("other", metavar="MAP2", nargs="?", help="a second map, to cross with")
    add_settings(parser, SpectraSettings)


def run(arguments: argparse.Namespace, comm: Communicator) -> int:
    from mpmap.parallel.progress import Progress

    with comm.together():
        if comm.rank == 0:
            (settings,) = read_settings(arguments, SpectraSettings)
            paths = [path for path in (arguments.map, arguments.other) if path is not None]
            _write_products(paths, settings, Progress(comm, show=True).warn)
    return 0


def _write_products(
    paths: list[str], settings: SpectraSettings, warn: Callable[[str], None]
) -> None:
    from mpmap._core.version import __version__
    from mpmap.analysis.spectra import SpectrumEstimator, read_spectra, write_spectra
    from mpmap.analysis.spectra.defaults import WindowChoice, choose_bins, choose_windows
    from mpmap.analysis.spectra.files import noise_bias, observed_by_all, read_beam, read_map
    from mpmap.analysis.spectra.plot import plot_spectra
    from mpmap.analysis.spectra.transfer import with_transfer

    if len(paths) == 2 and settings.noise_maps:
        raise InputError("noise maps give the bias of one map's spectra, not of cross-spectra")
    table, picture = _outputs(settings)
    first = read_map(paths[0])
    maps = [first, *(read_map(path, like=first) for path in paths[1:])]
    saved_bias = read_spectra(settings.noise_spectra) if settings.noise_spectra else None
    choice = WindowChoice(
        settings.mask, settings.centre, settings.radius, settings.taper, settings.taper_until
    )
    windows, description = choose_windows(choice, first, observed_by_all(maps))
    bins = choose_bins(
        windows[0], settings.bins, settings.bin_width, settings.lmax, settings.quantity
    )
    beam = read_beam(settings.beam) if settings.beam else settings.fwhm
    if settings.transfer:
        beam = with_transfer(beam, Path(settings.transfer), bins.lmax, first.nside, warn)
    estimator = SpectrumEstimator(
        windows, bins, pure=settings.pure, beam=beam, pixel_window=settings.pixel_window
    )
    splits = [(m.pixels, m.maps) for m in maps]
    spectra = estimator.cross(*splits) if len(splits) == 2 else estimator.estimate(*splits[0])
    spectra = replace(spectra, unit=first.unit)
    if settings.noise_maps:
        spectra -= noise_bias(estimator, settings.noise_maps, first)
    elif saved_bias is not None:
        spectra -= saved_bias

    notes = {"mpmap": __version__, "maps": paths, "window": description}
    write_spectra(table, spectra, notes | {"settings": asdict(settings)})
    plot_spectra(picture, spectra)
    for path, file in zip(paths, maps, strict=True):
        print(f"{path}: columns {', '.join(file.names)}")
    print(f"window: {description}")
    print(f"wrote {len(spectra.bins)} bins up to l = {spectra.bins.lmax} to {table}, and {picture}")


def _outputs(settings: SpectraSettings) -> tuple[Path, Path]:
    table = Path(settings.out)
    if table.is_dir() or table.suffix.lower() in (".png", ".fits"):
        raise InputError(f"option 'out' must name a text file, such as spectra.txt, not {table}")
    if not table.parent.is_dir():
        raise InputError(f"the folder {table.parent} does not exist")
    paths = table, table.with_suffix(".png")
    for path in paths:
        if path.exists() and not settings.overwrite:
            raise InputError(f"{path} exists; use --overwrite to replace it")
    return paths
