"""A MODEL, and no measurement, of destriping 1,000 hours of 10,000 detectors on many ranks.

Processor time, messages and bytes are fitted to the counts of real runs on the whole sky. The
machine and the survey are assumed.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from benchmarks.tables import Row
from mpmap.parallel.routes import BASE
from mpmap.pipeline.memory import BYTES_A_PIXEL

Run = Mapping[str, Any]

DETECTORS, CHUNKS, CHUNK_SAMPLES = 10_000, 1000, 360_000
SURVEY_PIXELS, CHUNK_PIXELS = 20e6, 1e6  # 40% of the sky at nside 2048, of which an hour sees 5%
SKY_PIXELS, WRITTEN_BYTES_A_PIXEL = 12 * 2048**2, 8 * 14
ITERATIONS, READS = 50, 2
DISK_BYTES_A_SAMPLE, HELD_BYTES_A_SAMPLE = 9, 4
FILE_SYSTEM, NETWORK = 200e9, 0.25e9  # bytes a second: for the whole job, and for each rank
LATENCY, MEMORY = 5e-6, 4e9


def hops(ranks: int) -> int:
    """How often a pixel's sums travel on their way to its owner."""
    return math.ceil(math.log(ranks, BASE) - 1e-9)


def partners(ranks: int) -> int:
    """The messages in which a rank sends them."""
    return sum(min(BASE, -(-ranks // BASE**hop)) - 1 for hop in range(hops(ranks)))


def extrapolate(serial: Run, runs: Sequence[Run]) -> list[Row]:
    """From `benchmarks.counts`'s runs on one rank and on several."""

    def serial_seconds(*stages: str) -> float:
        return sum(serial["stages"][stage]["processor_seconds"] for stage in stages)

    def fitted(key: str, stages: Sequence[str], size: Callable[[Run], float]) -> float:
        """The busiest rank's count in some stages, as a multiple of `size`, by least squares."""
        counts = [sum(run["stages"][stage][key] for stage in stages) for run in runs]
        sizes = np.array([size(run) for run in runs])
        return float(sizes @ counts / (sizes @ sizes))

    def written(run: Run) -> float:
        return run["data"]["observed_pixels"] / run["ranks"]

    passing = serial_seconds("cleaning", "pointing", "set-up") / serial["data"]["samples"]
    solving = serial_seconds("iteration") / serial["data"]["samples"] / serial["iterations"]
    packing = serial_seconds("writing") / serial["sky"]
    messages = fitted("messages", ["iteration"], lambda r: partners(r["ranks"]) * r["iterations"])
    sent = fitted(
        "bytes_sent", ["iteration"], lambda r: r["held"] * hops(r["ranks"]) * r["iterations"]
    )
    moved = fitted("bytes_sent", ["writing"], lambda r: written(r) * math.log2(r["ranks"]))
    samples, rows = DETECTORS * CHUNKS * CHUNK_SAMPLES, list[Row]()
    for ranks in (1000, 10_000, 100_000):
        share, steps = samples / ranks, math.log2(ranks)
        pixels = min(SURVEY_PIXELS, CHUNK_PIXELS * max(CHUNKS / ranks, 1))
        times = {
            "reading": READS * samples * DISK_BYTES_A_SAMPLE / FILE_SYSTEM,
            "cleaning and set-up": passing * share,
            "iteration": solving * share * ITERATIONS,
            "communication": ITERATIONS
            * (messages * partners(ranks) * LATENCY + sent * hops(ranks) * pixels / NETWORK),
            "writing": SKY_PIXELS * (packing / ranks + WRITTEN_BYTES_A_PIXEL / FILE_SYSTEM)
            + moved * steps * SURVEY_PIXELS / ranks / NETWORK,
        }
        held = share * HELD_BYTES_A_SAMPLE + pixels * BYTES_A_PIXEL
        limit = "memory" if held > MEMORY else max(times, key=times.__getitem__)
        columns = {f"{stage}, s": time for stage, time in times.items()}
        rows.append({"ranks": ranks, "GB a rank": held / 1e9, **columns, "limit": limit})
    return rows
