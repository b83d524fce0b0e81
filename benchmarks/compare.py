"""mpmap beside its peers, from pixels and weights in memory to the map, in one run.

    python -m benchmarks.compare paper array flagged fine likelihood correlated iteration
    mpiexec -n 2 python -m benchmarks.compare paper array flagged fine

Every program gets the same data and tolerance, one thread a rank and warm code. A shared machine's
speed drifts, so mpmap runs five times before, between and after the peers, and its time is the
median of all. Residuals are in white sigmas, over the pixels that every program solved.
"""

import argparse
import itertools
import statistics
from collections.abc import Callable
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from benchmarks.peers import Outcome, madam, sanepic, sotodlib_ml, toast_destriper
from benchmarks.peers.problem import timed
from benchmarks.tables import Row, report
from benchmarks.workloads import Workload, simulated
from mpmap import MapResult, make_map
from mpmap.pixels.harmonics import angles
from mpmap.pixels.healpix.grid import Healpix

DESTRIPING = ("paper", "array", "flagged", "fine")
PEERS: dict[str, Any] = {
    "libmadam": madam,
    "toast": toast_destriper,
    "pysanepic": sanepic,
    "sotodlib": sotodlib_ml,
}
_REPEATS = 5
_PRIME_SAMPLES = 432007
COMM = MPI.COMM_WORLD


def in_turn(
    ours: dict[str, Callable[..., MapResult]], peers: dict[str, Callable[[], Outcome]]
) -> dict[str, Outcome]:
    runs = {name: partial(run, comm=COMM) for name, run in ours.items()}
    results = {name: run() for name, run in runs.items()}  # loads the compiled kernels
    times: dict[str, list[float]] = {name: [] for name in runs}

    def time_ours() -> None:
        for name in [*runs] * _REPEATS:
            times[name].append(timed(runs[name], COMM)[0])

    time_ours()
    theirs = {}
    for name, peer in peers.items():
        theirs[name] = peer()
        time_ours()
    return {
        name: Outcome(statistics.median(times[name]), one.iterations, one.pixels, one.maps)
        for name, one in results.items()
    } | theirs


def compared(workload: Workload, outcomes: dict[str, Outcome]) -> list[Row]:
    """Times are also given as multiples of the first one's."""
    common = reduce(np.intersect1d, (one.pixels for one in outcomes.values()))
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
    return workload, in_turn(
        {
            # The peers take the noise model as it is given, and do not test it.
            "mpmap": partial(workload.make_map, noise="stored"),
            "mpmap, defaults": partial(make_map, workload.observations, workload.nside),
        },
        {
            peer: partial(PEERS[peer].run, workload.for_peers(), COMM)
            for peer in available(["libmadam", "toast"], peers)
        },
    )


def likelihood(peers: list[str]) -> tuple[Workload, dict[str, Outcome]]:
    workload = simulated("paper", rank=COMM.rank, ranks=COMM.size)
    awkward = simulated("paper", {"scan": {"duration": _PRIME_SAMPLES / 100}}, COMM.rank, COMM.size)
    paddings = (0.0, 200.0) if COMM.size == 1 and available(["pysanepic"], peers) else ()
    return workload, in_turn(
        {
            "mpmap ml": partial(workload.make_map, method="ml"),
            f"mpmap ml, streams of {_PRIME_SAMPLES} (prime)": partial(
                awkward.make_map, method="ml"
            ),
        },
        {
            f"pysanepic, {padding:g} s padding": partial(
                sanepic.run, workload.for_peers(), COMM, padding
            )
            for padding in paddings
        },
    )


def correlated(peers: list[str]) -> tuple[Workload, dict[str, Outcome]]:
    workload = simulated("common-mode", rank=COMM.rank, ranks=COMM.size)
    priors = ("detector", "correlated")
    return workload, in_turn(
        {f"mpmap, {p} prior": partial(workload.make_map, prior=p) for p in priors}, {}
    )


def iteration(peers: list[str]) -> list[Row]:
    """Of the likelihood for I, Q and U on one rank, with its preconditioner.

    That of minres is M^-1, as sotodlib's is. That of pcg is a solve of the destriper.
    """
    workload = simulated("common-mode", {"scan": {"passes": 2}}, expanded=False)
    scans, times = workload.observations, dict[str, float]()
    for prior, solver in itertools.product(("detector", "correlated"), ("pcg", "minres")):
        run = partial(workload.make_map, method="ml", prior=prior, solver=solver, max_iterations=12)
        results = [run() for _ in range(3)]
        each = (one.stages["iteration"]["seconds"] / one.iterations for one in results)
        times[f"mpmap ml, {prior} prior, {solver}"] = statistics.median(each)
    if available(["sotodlib"], peers):
        grid = Healpix(workload.nside)
        theta, phi = angles(grid.centres(results[0].observed)).T
        dec, ra = np.pi / 2 - theta, np.unwrap(phi)
        box = np.array([[dec.min(), ra.min()], [dec.max(), ra.max()]]) + np.array([[-1], [1]]) / 100
        how = sotodlib_ml.Settings("nearest", np.degrees(grid.resolution), 12, "TQU")
        attitudes = np.array([one.boresight for one in scans]), np.array(scans[0].focal_plane)
        maker = sotodlib_ml.Maker(*attitudes, scans[0].sample_rate, box, how)
        maker.solve([np.asarray(one.signal) for one in scans], np.array([theta, phi]))
        times["sotodlib"] = statistics.median(maker.iteration_seconds)
    last = list(times.values())[-1]
    return [{"program": name, "seconds": t, "over the last": t / last} for name, t in times.items()]


def main() -> None:
    cases: dict[str, Callable[[list[str]], tuple[Workload, dict[str, Outcome]]]]
    cases = {name: partial(destriping, name) for name in DESTRIPING}
    cases |= {"likelihood": likelihood, "correlated": correlated}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cases", nargs="+", choices=[*cases, "iteration"])
    parser.add_argument("--peers", nargs="*", choices=list(PEERS), default=list(PEERS))
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    for name in arguments.cases:
        if name == "iteration":
            report(arguments.out, name, iteration(arguments.peers))
            continue
        workload, outcomes = cases[name](arguments.peers)
        if COMM.rank == 0:
            report(arguments.out, f"{name}-on-{COMM.size}", compared(workload, outcomes))
        del workload


if __name__ == "__main__":
    main()
