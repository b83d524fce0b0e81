"""The dense inverse covariance of a run's map: whether it exists and fits, and making it."""

import shutil
from collections import Counter
from pathlib import Path
from typing import cast

import numpy as np

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData
from mpmap.errors import InputError
from mpmap.estimators.covariance import direct, iterative
from mpmap.estimators.covariance.matrix import complete
from mpmap.estimators.covariance.rows import MatrixRows
from mpmap.estimators.deprojection import Polynomials
from mpmap.estimators.destripe import Destriper
from mpmap.io.runs.covariance_file import InverseCovariance
from mpmap.pipeline import memory
from mpmap.pipeline.limits import USABLE_SHARE
from mpmap.pipeline.mapper import Mapper
from mpmap.pipeline.options import MapOptions

_MOST_UNRESOLVED = 0.01
_WHY_NOT = {
    "bin": "a binned map keeps all its correlated noise; if there is none, cov.fits is complete",
    "filter": "a filtered map is biased, so no likelihood can use it as it is",
    "filterbin": "a filtered map is biased, so no likelihood can use it as it is",
    "ml": "the destriper with linear baselines comes as near to the likelihood as is wanted",
}


def check_options(options: MapOptions) -> None:
    if options.bands == "separate":
        raise InputError("the inverse covariance needs bands 'together'; select one band")
    if options.method in _WHY_NOT:
        raise InputError(
            f"the inverse covariance needs method 'destripe', not '{options.method}': "
            + _WHY_NOT[options.method]
        )
    if options.destripe_rcond not in (None, options.rcond):
        raise InputError("the inverse covariance needs one cut on pixels; leave destripe_rcond out")
    if options.destripe_nside and not 0 < (options.nside or 0) <= options.destripe_nside:
        raise InputError(
            "the inverse covariance needs destripe_nside to divide the map's own pixels; raise "
            "it to nside, or leave it out"
        )


class CovariancePlan:
    """The constructor refuses a matrix that cannot be made. Everything is collective."""

    def __init__(self, mapper: Mapper) -> None:
        options, context = mapper.options, mapper.context
        check_options(options)
        self._mapper, self._destriper = mapper, cast(Destriper, mapper.estimator)
        self._data = self._destriper.binned_data
        if mapper.bins_again:
            self._data = BinnedData(mapper.streams, mapper.sky, self._destriper.baselines, context)
            self._refuse_free_streams()
        self._neighbours = memory.neighbours(context.comm)
        self._rows = rows = MatrixRows(self._data, options.nested, options.polconv)
        if not self._fits(rows.size**2):
            raise InputError(
                f"{self._size()} on every rank, and a machine that runs {self._neighbours} of "
                f"them has {memory.machine_memory() / 1e9:.3g} GB; lower the resolution, or run "
                "fewer ranks on each machine"
            )
        self._is_direct = (
            not mapper.bins_again
            and self._fits(direct.elements(rows, self._data.sky.width))
            and direct.applies(self._destriper)
        )

    def check_disk(self, folder: Path) -> None:
        comm = self._mapper.context.comm
        free = comm.on_first(lambda: shutil.disk_usage(folder).free)
        if 8 * self._rows.size**2 > free:
            raise InputError(f"{folder}: {self._size()}, and the disk has {free / 1e9:.3g} GB free")

    def compute(self) -> InverseCovariance:
        mapper, rows = self._mapper, self._rows
        options, comm, progress = mapper.options, mapper.context.comm, mapper.context.progress
        way = "stream by stream" if self._is_direct else "with a solve for each row"
        progress.say(f"{self._size()}, and is built {way}")
        with progress.stage("covariance", whole=True):
            if self._is_direct:
                term, converged = direct.correlated_term(self._destriper, rows), True
            else:
                term, converged = iterative.correlated_term(self._destriper, self._data, rows)
            matrix = complete(term, rows, self._removed_modes(), comm)
        is_forecast = options.prior != "none" and not options.has_higher_order
        if is_forecast and (share := self._unresolved()) > _MOST_UNRESOLVED:
            progress.warn(
                f"noise too fast for the baselines adds {share:.1%} to the white variance, and "
                "the inverse covariance omits it; shorten the baseline, or use basis 'linear'"
            )
        if not converged:
            progress.warn("the inverse covariance has not converged; raise max_iterations")
        return InverseCovariance(matrix, rows.pixels, converged)

    def _removed_modes(self) -> dict[str, Array]:
        """The means and polynomials removed from the map, as (modes, pixels) by Stokes name."""
        mapper, pixels, grid = self._mapper, self._rows.pixels, self._data.sky.grid
        removed = {name: np.ones((1, len(pixels))) for name in mapper.zero_mean}
        if mapper.is_flattened():
            polynomials = Polynomials.across(self._data.pixel_sums, grid, mapper.context.comm)
            assert polynomials is not None
            centres = grid.centres(pixels if mapper.options.nested else grid.from_rows(pixels))
            removed["I"] = np.vstack([removed["I"], polynomials.at(centres)])
        return removed

    def _unresolved(self) -> float:
        """The noise variance too fast for the offsets over the white, averaged over the streams."""
        baselines = self._destriper.baselines
        kinds = Counter(zip(baselines.layout.models, baselines.samplings, strict=True))
        cycles, sums = np.geomspace(1e-6, 0.5, 2000), np.zeros(2)
        for (model, sampling), count in kinds.items():
            missed = 1 - sampling.captured(cycles * sampling.length)
            power = model.excess(cycles * sampling.rate) * missed / model.sigma**2
            sums += count * np.array([2 * np.trapezoid(power, cycles), 1])
        total, streams = self._mapper.context.comm.sum(sums)
        return float(total / streams)

    def _size(self) -> str:
        size = self._rows.size
        return f"the inverse covariance of {size:,} values takes {8 * size**2 / 1e9:.3g} GB"

    def _fits(self, elements: int) -> bool:
        too_large = 8 * elements * self._neighbours > USABLE_SHARE * memory.machine_memory()
        return not self._mapper.context.comm.total(too_large)

    def _refuse_free_streams(self) -> None:
        """Refuse a stream that was not destriped: the map leaves it out, but the matrix cannot."""
        baselines = self._destriper.baselines
        solved, mapped = (
            baselines.totals(data.baseline_weights)
            for data in (self._destriper.binned_data, self._data)
        )
        with self._mapper.context.comm.together():
            for stream, used, seen in zip(baselines.streams, solved, mapped, strict=True):
                if seen and not used:
                    raise InputError(
                        f"detector {stream.detector} of {stream.chunk.observation} sees only "
                        "masked or cut pixels; flag or exclude it to have an inverse covariance"
                    )
