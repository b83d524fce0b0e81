"""Writing a run's products, all together or not at all."""

import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from mpmap._core.names import band_folder
from mpmap.io.maps import products
from mpmap.io.maps.write import check_size
from mpmap.io.runs import audit_file, fitted_file, flags_file, gains_file, record, stream_files
from mpmap.io.runs.covariance_file import COVARIANCE
from mpmap.io.runs.folder import OutputFolder
from mpmap.io.runs.matrix_file import MATRIX
from mpmap.io.runs.noise_file import ESTIMATED, ChunkNoise, write_noise
from mpmap.io.runs.noise_spectrum_file import NOISE_SPECTRUM, write_noise_spectrum
from mpmap.io.runs.results import COADD
from mpmap.io.runs.transfer_file import TRANSFER, write_transfer
from mpmap.options import OutputOptions
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.progress import Progress
from mpmap.pipeline.bands import separate_bands
from mpmap.pipeline.gathering import emptied, reordered
from mpmap.pipeline.mapper import Mapper, Outcome, cleaner
from mpmap.pipeline.options import MapOptions
from mpmap.pixels.fits import Layout
from mpmap.pixels.protocol import Pixelisation
from mpmap.result import MapResult
from mpmap.tod.dataset import Dataset
from mpmap.tod.selection import LeftOut
from mpmap.tod.splits import splits_of

OFFSETS, CLEANED, FLAGS, GAINS = "offsets.h5", "cleaned.h5", flags_file.NAME, gains_file.NAME
FITTED, AUDIT = fitted_file.NAME, audit_file.NAME
# A report of the earlier maps goes with them, since it would pass for one of the new.
PATTERNS = (
    *products.PATTERNS,
    *(record.NAME, OFFSETS, CLEANED, FLAGS, ESTIMATED, GAINS, TRANSFER, NOISE_SPECTRUM),
    *(COVARIANCE, FITTED, AUDIT, MATRIX, record.REPORT, COADD),
)


def check_space(
    options: MapOptions, dataset: Dataset, output: OutputOptions, comm: Communicator
) -> None:
    """Refuse a run whose maps would be too large for their folder. Collective."""
    named = [name for name in options.split if name.startswith("by:")]
    parts = 3 * len(set(options.split) - set(named)) + max(len(options.detector_sets) - 2, 0)
    parts += sum(len(s.parts) + s.has_null for s in splits_of(dataset, named, (), False, comm))
    skies = len(separate_bands(dataset, options, comm)) or 1
    _check_size([parts] * skies, dataset.grid, dataset.stokes, output, comm)


def _check_size(
    parts: Sequence[int], grid: Pixelisation, stokes: str, output: OutputOptions, comm: Communicator
) -> None:
    """`parts` counts the maps of each band's splits."""
    columns = sum(products.column_count(n, stokes, grid, output.single_precision) for n in parts)
    comm.on_first(lambda: check_size(grid, output.partial, columns, output.out or "."))


@dataclass(frozen=True)
class Products:
    """What a run writes besides its result. It is small, so that a result can keep it."""

    about: dict[str, Any]
    """The run's record, up to the end of the solve."""
    options: MapOptions
    noise: tuple[Sequence[ChunkNoise], Sequence[LeftOut]] | None
    """This rank's part of the model, if it was estimated."""
    inputs: Sequence[str]
    comm: Communicator
    gathered: bool = False
    """Whether every rank's result has all the pixels."""

    @property
    def is_share(self) -> bool:
        """Whether the result has only some of the map's pixels."""
        return self.comm.size > 1 and not self.gathered

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy stands alone, since a communicator cannot be stored."""
        noise = self.noise if self.comm.size == 1 else None
        return Products, (self.about, self.options, noise, self.inputs, Communicator())

    def write(self, result: MapResult, output: OutputOptions) -> None:
        """`MapResult.write`."""
        comm = self.comm
        with comm.guard():
            folder = OutputFolder(output.folder, PATTERNS, comm)
            parts = [len(sky.splits) for sky in result.bands.values() or [result]]
            _check_size(parts, result.grid, result.stokes, output, comm)
            unwritten = [ESTIMATED] * (self.noise is None) + [GAINS] * (self.options.gains != "fit")
            folder.spare(self.inputs, [OFFSETS, CLEANED, FLAGS, *unwritten])
            folder.prepare(output.overwrite)
            share = emptied(result) if self.gathered and comm.rank else result
            self.write_share(reordered(share, nest=True), folder, output, Progress(comm))

    def write_share(
        self,
        share: MapResult,
        folder: OutputFolder,
        output: OutputOptions,
        progress: Progress,
        further: Callable[[Path], None] | None = None,
    ) -> dict[str, Any]:
        """Write this rank's NESTED pixels and `further` files; return the record. Collective."""
        comm, started = self.comm, time.perf_counter()
        with folder.replacing(record.NAME) as staging:
            with progress.stage("writing"):
                options = self.options
                layout = Layout(
                    options.nest, output.partial, options.polconv, output.single_precision
                )
                places = {name: staging / band_folder(name) for name in share.bands}
                folder.make(places.values())
                for name, sky in (share.bands or {"": share}).items():
                    place = places.get(name, staging)
                    products.write_maps(place, sky, layout, options.method, options.subpixel, comm)
                if self.noise is not None:
                    write_noise(staging / ESTIMATED, *self.noise, share.unit, comm)
                if (transfer := share.transfer) is not None:
                    comm.on_first(lambda: write_transfer(staging / TRANSFER, transfer))
                if (spectrum := share.noise_spectrum) is not None:
                    comm.on_first(lambda: write_noise_spectrum(staging / NOISE_SPECTRUM, spectrum))
                if self.options.gains == "fit":
                    gains_file.write_gains(staging / GAINS, share.gains, comm)
                if share.fitted:
                    comm.on_first(lambda: fitted_file.write_fitted(staging / FITTED, share.fitted))
                if self.about.get("audit"):
                    comm.on_first(lambda: audit_file.write_audit(staging / AUDIT, share.audit))
                if further is not None:
                    further(staging)
            about = self.about | {
                "settings": asdict(output) | self.about["settings"],
                "stages": dict(share.stages) | progress.summary(),
                "seconds": self.about["seconds"] + time.perf_counter() - started,
            }
            comm.on_first(lambda: record.write_records(staging, about))
        return about

    def noting(self, **entries: Any) -> "Products":
        return replace(self, about=self.about | entries)


def write_streams(mapper: Mapper, outcome: Outcome, output: OutputOptions, folder: Path) -> None:
    """The offsets, the cleaned streams and the flags, if they are asked for. Collective."""
    comm, options = mapper.context.comm, mapper.options
    attributes = {"unit": mapper.dataset.unit, "converged": outcome.result.converged}
    if output.save_offsets and (amplitudes := outcome.solution.amplitudes):
        monopoles = [outcome.means(s)[0] * ("I" in mapper.dataset.stokes) for s in mapper.streams]
        records = stream_files.amplitude_records(mapper.streams, amplitudes, monopoles)
        described = attributes | {"baseline": options.baseline, "basis": options.basis}
        stream_files.write_records(folder / OFFSETS, "offsets", described, records, comm)
    if output.save_cleaned:
        drift = cleaner(outcome, mapper.streams, mapper.sky)
        records = stream_files.cleaned_records(mapper.streams, drift)
        stream_files.write_records(folder / CLEANED, "cleaned", attributes, records, comm)
    if output.save_flags:
        flags_file.write_flags(folder / FLAGS, mapper.streams, comm)
