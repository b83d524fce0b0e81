"""mpmap beside its peers, from pixels and weights in memory to the map, in one run.

    python -m benchmarks.compare paper array flagged fine likelihood correlated
    mpiexec -n 2 python -m benchmarks.compare paper array flagged fine

Every program gets the same data and tolerance, one thread a rank and warm code. mpmap's time is
the median of five runs. Residuals are in white sigmas, over the pixels that every program solved.
"""

import argparse
import functools
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from benchmarks.peers import Outcome, madam, sanepic, toast_destriper
from benchmarks.peers.problem import timed
from benchmarks.tables import Row, report
from benchmarks.workloads import Workload, simulated

DESTRIPING = ("paper", "array", "flagged", "fine")
PEERS: dict[str, Any] = {"libmadam": madam, "toast": toast_destriper, "pysanepic": sanepic}
_REPEATS = 5
_PRIME_SAMPLES = 432007
COMM = MPI.COMM_WORLD


def ours(workload: Workload, **options: Any) -> Outcome:
    run = functools.partial(workload.make_map, comm=COMM, **options)
    result = run()  # loads the compiled kernels
    seconds = statistics.median(timed(run, COMM)[0] for _ in range(_REPEATS))
    return Outcome(seconds, result.iterations, result.pixels, result.maps)


def compared(workload: Workload, outcomes: dict[str, Outcome]) -> list[Row]:
    """Times are also given as multiples of the first one's."""
    common = functools.reduce(np.intersect1d, (one.pixels for one in outcomes.values()))
    first, rows = next(iter(outcomes.values())), list[Row]()
    for name, one in outcomes.items():
        errors = workload.residual(one.pixels, one.maps, common).tolist()
        times = {"seconds": one.seconds, "ratio": one.seconds / first.seconds}
        residuals = {f"{c} residual": error for c, error in zip("IQU", errors, strict=True)}
        rows.append({"program": name, **times, "iterations": one.iterations, **residuals})
    return rows


def available(names: list[str], wanted: list[str]) -> list[str]:
    found = []
    for name in (name for name in names if name in wanted):
        if (reason := PEERS[name].unavailable()) is None:
            found.append(name)
        elif COMM.rank == 0:
            print(f"{name} is left out: {reason}")
    return found


def destriping(name: str, peers: list[str]) -> tuple[Workload, dict[str, Outcome]]:
    workload = simulated(name, rank=COMM.rank, ranks=COMM.size)
    outcomes = {"mpmap": ours(workload)}
    for peer in available(["libmadam", "toast"], peers):
        outcomes[peer] = PEERS[peer].run(workload.for_peers(), COMM)
    return workload, outcomes


def likelihood(peers: list[str]) -> tuple[Workload, dict[str, Outcome]]:
    workload = simulated("paper", rank=COMM.rank, ranks=COMM.size)
    outcomes = {"mpmap ml": ours(workload, method="ml")}
    prime = {"scan": {"duration": _PRIME_SAMPLES / 100}}
    awkward = simulated("paper", prime, COMM.rank, COMM.size)
    outcomes[f"mpmap ml, streams of {_PRIME_SAMPLES} (prime)"] = ours(awkward, method="ml")
    if COMM.size == 1 and available(["pysanepic"], peers):
        for padding in (0.0, 200.0):
            outcome = sanepic.run(workload.for_peers(), COMM, padding=padding)
            outcomes[f"pysanepic, {padding:g} s padding"] = outcome
    return workload, outcomes


def correlated(peers: list[str]) -> tuple[Workload, dict[str, Outcome]]:
    workload = simulated("common-mode", rank=COMM.rank, ranks=COMM.size)
    return workload, {
        f"mpmap, {p} prior": ours(workload, prior=p) for p in ("detector", "correlated")
    }


def main() -> None:
    cases: dict[str, Callable[[list[str]], tuple[Workload, dict[str, Outcome]]]]
    cases = {name: functools.partial(destriping, name) for name in DESTRIPING}
    cases |= {"likelihood": likelihood, "correlated": correlated}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="+", choices=list(cases))
    parser.add_argument("--peers", nargs="*", choices=list(PEERS), default=list(PEERS))
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    for name in arguments.cases:
        workload, outcomes = cases[name](arguments.peers)
        if COMM.rank == 0:
            report(arguments.out, f"{name}-on-{COMM.size}", compared(workload, outcomes))
        del workload


if __name__ == "__main__":
    main()
