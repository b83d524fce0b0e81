"""The noise left in maps, by method, baseline and prior, averaged over realisations.

    python -m benchmarks.accuracy methods toeplitz estimated common-mode screen independent

Residuals are the rms over pixels and realisations, in white sigmas. A ratio is to the first row,
with its jackknife error over the realisations. Under mpiexec, ranks share the realisations.
"""

import argparse
import math
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import mpmap
from benchmarks.tables import Row, report
from benchmarks.toeplitz import exact_prior_map
from benchmarks.workloads import Workload, simulated
from mpmap.parallel import launch
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.threads import serial_libraries

Variant = Callable[[Workload], mpmap.MapResult]
Case = tuple[str, Mapping[str, Any], Mapping[str, Variant]]


def given(**options: Any) -> Variant:
    return lambda workload: workload.make_map(**options)


def estimated(**options: Any) -> Variant:
    return lambda workload: workload.changed(noise=None).make_map(**options)


def with_bright_sky(variant: Variant) -> Variant:
    """With a sky of 30 white sigmas in each of I, Q and U, independent from pixel to pixel."""

    def run(workload: Workload) -> mpmap.MapResult:
        sky = np.random.default_rng(0).normal(size=(12 * workload.nside**2, 3))
        sky *= 30 * workload.simulation.sigma
        observations = [
            replace(one, signal=one.signal + (sky[one.pixels] * one.weights).sum(axis=2))
            for one in workload.observations
        ]
        result = variant(replace(workload, observations=observations))
        return replace(result, maps=result.maps - sky[result.pixels].T)

    return run


_PRIORS = ("detector", "correlated")
_FLAGS = {"flags": {"turnarounds": 0.1, "glitches": 0.0556}}
CASES: dict[str, Case] = {
    "methods": ("paper", {}, {
        "ml": given(method="ml"),
        **{f"destripe, {s:g} s": given(baseline=s) for s in (0.25, 1, 5, 20, 100)},
        "destripe, 1 s, periodic": given(boundary="periodic"),
        **{f"destripe, {s} s, no prior": given(baseline=s, prior="none") for s in (1, 5, 20)},
        "destripe, 5 s, Legendre 2": given(baseline=5, basis="legendre", order=2),
        "destripe, 5 s, Fourier 1": given(baseline=5, basis="fourier", order=1),
        "filter": given(method="filter"),
        "bin": given(method="bin"),
    }),
    "flags": ("paper", _FLAGS, {"ml": given(method="ml"), "destripe, 1 s": given()}),
    "toeplitz": ("paper", {}, {"exact Toeplitz prior": exact_prior_map, "open": given()}),
    "estimated": ("paper", {}, {
        "true model": with_bright_sky(given()),
        "estimated": with_bright_sky(estimated()),
    }),
    "common-mode": ("common-mode", {}, {
        "detector, true model": given(),
        "correlated, true model": given(prior="correlated"),
        "correlated, estimated": estimated(prior="correlated"),
    }),
    "screen": ("screen", {}, {
        f"{p}, {s:g} s": estimated(prior=p, baseline=s) for s in (1, 0.25) for p in _PRIORS
    }),
    "independent": ("common-mode", {"atmosphere": {"kind": "none"}}, {
        "detector, true model": given(),
        "correlated, estimated": estimated(prior="correlated"),
    }),
}  # fmt: skip


def measure(case: Case, realisations: int, comm: Communicator) -> list[Row]:
    preset, changes, variants = case
    found = np.zeros((realisations, len(variants), 4))
    for number in range(comm.rank, realisations, comm.size):
        workload = simulated(preset, changes, realisation=number)
        for row, variant in zip(found[number], variants.values(), strict=True):
            start = time.perf_counter()
            result = variant(workload)
            seconds = time.perf_counter() - start
            i, q, u = workload.residual(result.pixels, result.maps, realisation=number) ** 2
            row[:] = i, (q + u) / 2, result.iterations, seconds
    comm.sum(found)
    means, others = found.mean(axis=0), found[..., 0].sum(axis=0) - found[..., 0]
    errors = np.sqrt(others / others[:, :1]).std(axis=0) * math.sqrt(realisations - 1)
    return [
        {
            "map": name,
            "I residual": math.sqrt(i),
            "ratio": f"{math.sqrt(i / means[0, 0]):.3f} ± {error:.3f}",
            "Q, U residual": math.sqrt(polarised),
            "iterations": round(iterations),
            "seconds": round(seconds, 2),
        }
        for name, (i, polarised, iterations, _), seconds, error in zip(
            variants, means.tolist(), np.median(found[..., 3], axis=0).tolist(), errors, strict=True
        )
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="+", choices=list(CASES))
    parser.add_argument("--realisations", type=int, default=10, choices=range(2, 1000), metavar="N")
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments, comm = parser.parse_args(), launch.world()
    for name in arguments.cases:
        with comm.guard(), serial_libraries():
            rows = measure(CASES[name], arguments.realisations, comm)
        if comm.rank == 0:
            report(arguments.out, f"accuracy-{name}", rows)


if __name__ == "__main__":
    main()
