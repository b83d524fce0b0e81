"""Parallel efficiency on a preset, in one run.

    mpiexec -n 2 python -m benchmarks.efficiency --preset array

The preset `turbulence` is one observation of 300 detectors, which the ranks divide by detector. It
is mapped from files with the defaults, and its noise is learned.

The speed of a shared machine drifts by more than the loss that is sought. So each round times one
rank while the others sleep, and then all ranks, and the median of the rounds' ratios is taken. A
round also runs the serial job on every rank at once. Those copies exchange nothing and share no
work, so their efficiency is the machine's own.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

import mpmap
from benchmarks.compare import available
from benchmarks.peers import madam
from benchmarks.peers.problem import timed
from benchmarks.scaling import map_files
from benchmarks.tables import Row, report
from benchmarks.workloads import simulated
from mpmap.parallel.launch import wrap
from mpmap.sim.config import configure
from mpmap.sim.writing import write_simulation

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
Job = Callable[[MPI.Intracomm], float]
"""The seconds that the ranks of a communicator take to map all the data."""


def alone(job: Job) -> float:
    seconds = job(SELF) if WORLD.rank == 0 else 0.0
    done = WORLD.Ibarrier()
    while not done.Test():  # a blocking barrier would spin, and might slow the working rank
        time.sleep(0.01)
    return WORLD.bcast(seconds)


def efficiency(name: str, job: Job, rounds: int) -> Row:
    times = [(alone(job), job(WORLD), max(WORLD.allgather(job(SELF)))) for _ in range(rounds)]
    one, together, copies = np.transpose(times)
    low, middle, high = np.percentile(one / (WORLD.size * together), [25, 50, 75]).tolist()
    return {
        "program": name,
        "1 rank, s": float(np.median(one)),
        f"{WORLD.size} ranks, s": float(np.median(together)),
        "efficiency": middle,
        "quartiles": f"{low:.2f} to {high:.2f}",
        "of copies": float(np.median(one / copies)),
        "over that of copies": float(np.median(copies / (WORLD.size * together))),
    }


def measure_turbulence(folder: Path, rounds: int) -> list[Row]:
    changes = {"scan": {"passes": 1, "duration": 240}, "focal_plane": {"detectors": 300}}
    write_simulation(configure("turbulence", changes), folder, WORLD)

    def learning(comm: MPI.Intracomm) -> float:
        data = mpmap.read(folder / "tod", comm=comm)
        return timed(lambda: mpmap.make_map(data, 512, noise="estimate", comm=comm), comm)[0]

    learning(WORLD)  # loads the compiled kernels
    return [efficiency("mpmap, from files", learning, rounds)]


def measure(preset: str, folder: Path, rounds: int, peer_rounds: int) -> list[Row]:
    if preset == "turbulence":
        return measure_turbulence(folder, rounds)
    whole = simulated(preset)
    write_simulation(whole.simulation.config, folder, WORLD)
    share = replace(whole, observations=whole.observations[WORLD.rank :: WORLD.size])

    def from_memory(comm: MPI.Intracomm) -> float:
        return timed(lambda: (whole if comm is SELF else share).make_map(comm=comm), comm)[0]

    def from_files(comm: MPI.Intracomm) -> float:
        return timed(lambda: map_files(folder, whole.nside, wrap(comm)), comm)[0]

    def by_libmadam(comm: MPI.Intracomm) -> float:
        return madam.run((whole if comm is SELF else share).for_peers(), comm).seconds

    rows = []
    for name, job in {"mpmap, from memory": from_memory, "mpmap, from files": from_files}.items():
        job(WORLD)  # loads the compiled kernels
        rows.append(efficiency(name, job, rounds))
    if peer_rounds and available(["libmadam"], ["libmadam"]):
        rows.append(efficiency("libmadam, from memory", by_libmadam, peer_rounds))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--preset", default="array")
    parser.add_argument("--rounds", type=int, default=21)
    parser.add_argument("--peer-rounds", type=int, default=3)
    parser.add_argument("--scratch", type=Path, help="a folder that all ranks see, for 0.5 GB")
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as scratch:
        folder = Path(WORLD.bcast(scratch))
        rows = measure(arguments.preset, folder, arguments.rounds, arguments.peer_rounds)
    if WORLD.rank == 0:
        report(arguments.out, f"efficiency-{arguments.preset}-on-{WORLD.size}", rows)


if __name__ == "__main__":
    main()
