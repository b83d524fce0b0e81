"""Each main kernel on `array`, beside the memory bandwidth of one core measured in the same run.

    python -m benchmarks.kernels

Bytes are those that a kernel must read or write in arrays too large for the core's own cache.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.tables import Row, report
from benchmarks.workloads import STANDARD, simulated
from mpmap.binning.data import BinnedData, MapSpec
from mpmap.estimators.destripe import Destriper
from mpmap.noise.filters import IndependentFilter
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.context import Context
from mpmap.parallel.progress import Progress
from mpmap.parallel.threads import Threads, serial_libraries
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.problem import problem_of
from mpmap.pipeline.specs import dataset_spec
from mpmap.pixels.healpix.grid import Healpix
from mpmap.precondition import offset_inverse
from mpmap.tod.dataset import from_observations
from mpmap.tod.streams import read_blocks

_CELL, _RUN = 28, 8


def fastest(work: Callable[[], object], repeats: int = 7) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def bandwidth() -> float:
    """Bytes a second: the better of a dot product and a copy, over 2 GB."""
    left, right = np.ones((2, 1 << 27))
    return (
        2
        * left.nbytes
        / min(fastest(lambda: left @ right), fastest(lambda: np.copyto(left, right)))
    )


def measure() -> list[Row]:
    peak, comm = bandwidth(), Communicator()
    options, run = MapOptions(nside=512, **STANDARD), Context(comm, Progress(comm), Threads())
    sky, workload = MapSpec(Healpix(512), "IQU", options.rcond), simulated("array")
    dataset = from_observations(workload.observations, dataset_spec(options), comm)
    turning = from_observations(
        simulated("array", expanded=False).observations, dataset_spec(options), comm
    )
    destriper = Destriper(problem_of(dataset.streams, sky, options, run))
    survey, baselines, samples = destriper.binned_data, destriper.baselines, dataset.samples
    cells, n = survey.cells, baselines.layout.size
    x, out, maps = np.ones(n), np.zeros(n), np.zeros_like(survey.pixel_sums.data)
    prior, banded = (
        IndependentFilter(baselines.layout, run.threads),
        offset_inverse.independent(survey, baselines, False),
    )

    def project() -> None:
        for block in read_blocks(turning.streams):
            block.samples.pointing.project(sky.grid)

    matrix = _CELL * len(cells) + (_RUN + 8) * n
    kernels: dict[str, tuple[Callable[[], object], int, str, int]] = {
        "samples to cells": (
            lambda: BinnedData(dataset.streams, sky, baselines, run),
            40 * samples + 40 * len(cells),
            "sample",
            samples,
        ),
        "quaternions to pixels and weights": (project, 40 * samples // 32, "sample", samples),
        "offsets to map, G": (lambda: cells.to_map(x, maps), matrix, "cell", len(cells)),
        "map to offsets, G'": (lambda: cells.subtract_map(maps, out), matrix, "cell", len(cells)),
        "prior, by FFT": (lambda: prior.apply(x, out), 16 * n, "offset", n),
        "banded solve": (lambda: banded.apply(x, out), 56 * n, "offset", n),
    }
    rows: list[Row] = [{"kernel": "memory", "GB/s": peak / 1e9}]
    for name, (work, size, unit, count) in kernels.items():
        seconds = fastest(work)
        rates = {"GB/s": size / seconds / 1e9, "share, %": round(100 * size / seconds / peak)}
        rows.append(
            {
                "kernel": name,
                **rates,
                "ms": 1e3 * seconds,
                "ns": 1e9 * seconds / count,
                "for each": unit,
            }
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    with serial_libraries():
        report(arguments.out, "kernels", measure())


if __name__ == "__main__":
    main()
