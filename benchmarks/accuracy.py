"""The noise and the sky left in maps, by method, baseline and prior, over realisations.

    python -m benchmarks.accuracy methods estimated common-mode screen independent
    python -m benchmarks.accuracy transfer slopes
    python -m benchmarks.accuracy --pixel-sky toeplitz estimated common-mode independent

The sky is a smooth CMB. Each map is made again of the sky alone, under the same noise model, which
gives the transfer of I in each band of multipole; the rest is noise, which is divided by that.
Residuals are against the sky's mean over each pixel. Both are an rms over pixels and realisations,
in white sigmas. A ratio is to the first map of the same data, with its jackknife error. Seconds are
the processor's, from arrays to the map. Under mpiexec, ranks share the realisations.

--pixel-sky scans a sky that is constant within pixels, and maps it so, which flatters every method.
"""

import argparse
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import mpmap
from benchmarks.accuracy_cases import CASES, Case, Variant
from benchmarks.tables import Row, report
from benchmarks.workloads import Workload, simulated
from mpmap._core.arrays import Array
from mpmap.parallel import launch
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.threads import serial_libraries
from mpmap.pixels.bands import Bands
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.patches import find_patches
from mpmap.sim.config import merge

EDGES = (20, 60, 150, 400, 800)
_BRIGHTNESS = 30  # of a bright pixel sky, in white sigmas
_BRIEF = {"scan": {"passes": 2, "duration": 200}}


@dataclass(frozen=True)
class Scores:
    """Of one map. Stacked, each has further axes in front."""

    residuals: Array
    """(2): the mean squares of I, and of Q and U."""
    powers: Array
    """(3, bands) of I: the sky's, the sky's with its own map, and the noise's."""
    cost: Array
    """(3): iterations, seconds, and 1 if every solve converged."""


def on_smooth_sky(workload: Workload, variant: Variant, number: int) -> Scores:
    simulation, start = workload.simulation, time.process_time()
    observations = (workload.changed(noise=None) if variant.estimated else workload).observations
    maker = mpmap.MapMaker(observations, workload.nside, **variant.options)
    result = maker.solve()
    seconds = time.process_time() - start
    alone = maker.solve(workload.skies(number))
    grid, alone_here = Healpix(workload.nside), Communicator()
    hits = result.hits[np.searchsorted(result.observed, result.pixels)]
    patches = find_patches(grid, result.pixels, alone_here)
    bands = Bands(EDGES, grid, patches, result.pixels, hits, alone_here)
    sky, cross = bands.products(simulation.sky(result.pixels, number), alone.maps)[0, :, 0]
    noise = bands.products(*[result.maps - alone.maps] * 2)[0, 0, 0]
    return Scores(
        _squares(workload, result, number),
        np.array([sky, cross, noise]) / simulation.sigma**2,
        np.array([result.iterations, seconds, result.converged and alone.converged]),
    )


def on_pixel_sky(workload: Workload, variant: Variant, number: int) -> Scores:
    """A `bright` variant adds I, Q and U that are independent from pixel to pixel."""
    sky = np.zeros((12 * workload.nside**2, 3))
    if variant.bright:
        sky = np.random.default_rng(0).normal(size=sky.shape)
        sky *= _BRIGHTNESS * workload.simulation.sigma
        brightened = [
            replace(one, signal=one.signal + (sky[one.pixels] * one.weights).sum(axis=2))
            for one in workload.observations
        ]
        workload = replace(workload, observations=brightened)
    start = time.process_time()
    data = workload.changed(noise=None) if variant.estimated else workload
    result = variant.make(data, **variant.options | {"subpixel": "none"})
    cost = np.array([result.iterations, time.process_time() - start, result.converged])
    result = replace(result, maps=result.maps - sky[result.pixels].T)
    return Scores(_squares(workload, result, number), np.zeros((3, len(EDGES) - 1)), cost)


def _squares(workload: Workload, result: mpmap.MapResult, number: int) -> Array:
    i, q, u = workload.residual(result.pixels, result.maps, realisation=number) ** 2
    return np.array([i, (q + u) / 2])


def measure(
    case: Case, changes: Mapping[str, Any], realisations: int, smooth: bool, comm: Communicator
) -> list[Row]:
    """A row for each of the case's variants, on the data with these `changes`."""
    changes, score = (
        merge(changes, {"sky": {"smooth": smooth}}),
        (on_pixel_sky, on_smooth_sky)[smooth],
    )
    found = []
    for number in range(comm.rank, realisations, comm.size):
        workload = simulated(case.preset, changes, realisation=number, expanded=not smooth)
        found.append([score(workload, variant, number) for variant in case.variants.values()])
    by_variant = zip(*(one for share in comm.allgather(found) for one in share), strict=True)
    stacked = [
        Scores(*map(np.array, zip(*(vars(one).values() for one in scores), strict=True)))
        for scores in by_variant
    ]
    return [
        {"map": name, **_row(scores, stacked[0], smooth)}
        for name, scores in zip(case.variants, stacked, strict=True)
    ]


def _row(scores: Scores, first: Scores, smooth: bool) -> Row:
    (i, polarised), row = np.sqrt(scores.residuals.mean(axis=0)).tolist(), dict[str, Any]()
    if smooth:
        transfer, noise = _transfer_and_noise(scores)
        row["transfer"] = ", ".join(f"{value:.3f}" for value in transfer)
        row["noise / transfer"] = ", ".join(f"{value:.3g}" for value in np.sqrt(noise.mean(axis=0)))
        row["its ratio"] = _ratio(noise.sum(axis=1), _transfer_and_noise(first)[1].sum(axis=1))
    iterations, seconds, converged = scores.cost.T
    return row | {
        "I residual": i,
        "ratio": _ratio(scores.residuals[:, 0], first.residuals[:, 0]),
        "Q, U residual": polarised,
        "iterations": f"{iterations.mean():.0f}{'' if converged.all() else ', not converged'}",
        "seconds": round(float(np.median(seconds)), 2),
    }


def _transfer_and_noise(scores: Scores) -> tuple[Array, Array]:
    """(bands), and the noise's power over the transfer's square (realisations, bands)."""
    sky, cross, _ = scores.powers.sum(axis=0)
    return cross / sky, scores.powers[:, 2] * (sky / cross) ** 2


def _ratio(squares: Array, first: Array) -> str:
    """Of the rms over realisations, with its jackknife error if there are several."""
    ratio, count = math.sqrt(squares.sum() / first.sum()), len(squares)
    if count == 1:
        return f"{ratio:.3f}"
    error = np.sqrt((squares.sum() - squares) / (first.sum() - first)).std() * math.sqrt(count - 1)
    return f"{ratio:.3f} ± {error:.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("cases", nargs="+", choices=list(CASES))
    add("--realisations", type=int, choices=range(1, 1000), metavar="N", help="or the case's own")
    add("--pixel-sky", action="store_true")
    add("--out", type=Path, default=Path("results"))
    arguments, comm = parser.parse_args(), launch.world()
    for name in arguments.cases:
        case, rows = CASES[name], list[Row]()
        smooth, count = case.smooth and not arguments.pixel_sky, arguments.realisations
        with comm.guard(), serial_libraries():
            # This loads the compiled kernels.
            measure(case, merge(next(iter(case.data.values())), _BRIEF), comm.size, smooth, comm)
            for label, changes in case.data.items():
                found = measure(case, changes, count or case.realisations, smooth, comm)
                rows += [({"data": label} if label else {}) | dict(row) for row in found]
        if comm.rank == 0:
            bands = f"-l-{'-'.join(map(str, EDGES))}" if smooth else "-pixel-sky"
            report(arguments.out, f"accuracy-{name}{bands}", rows)


if __name__ == "__main__":
    main()
