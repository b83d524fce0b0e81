"""A MODEL, and no measurement, of destriping a year of 10,000 detectors on many ranks.

Costs per sample, and the messages and bytes of an iteration, are counted in a real run. The
machine and the survey are assumed.
"""

import math
from collections.abc import Mapping
from typing import Any

from benchmarks.tables import Row
from mpmap.pipeline.memory import BYTES_A_PIXEL

DETECTORS, CHUNKS, CHUNK_SAMPLES = 10_000, 8760, 360_000
SURVEY_PIXELS, CHUNK_PIXELS = 20e6, 1e6  # 40% of the sky at nside 2048, of which an hour sees 5%
ITERATIONS = 50
DISK_BYTES_A_SAMPLE, HELD_BYTES_A_SAMPLE = 9, 4
FILE_SYSTEM, NETWORK = 200e9, 0.25e9  # bytes a second: for the whole job, and for each rank
LATENCY, MEMORY = 5e-6, 4e9


def extrapolate(run: Mapping[str, Any], seconds: Mapping[str, float]) -> list[Row]:
    """From one of `benchmarks.scaling`'s runs, and its seconds by stage."""
    each = {stage: time * run["ranks"] / run["samples"] for stage, time in seconds.items()}
    counted, iterations = run["stages"]["iteration"], run["iterations"]
    reductions = counted["messages"] / iterations
    bytes_a_pixel = counted["bytes_sent"] / iterations / run["pixels"]
    samples, rows = DETECTORS * CHUNKS * CHUNK_SAMPLES, list[Row]()
    for ranks in (1000, 10_000, 100_000):
        share = samples / ranks
        pixels = min(SURVEY_PIXELS, CHUNK_PIXELS * max(CHUNKS / ranks, 1))
        # A rank sends its pixels to the keepers of their regions, and gets the sums back.
        keepers = ranks * pixels / SURVEY_PIXELS
        messages = 2 * keepers + reductions * math.log2(ranks)
        times = {
            "reading": max(each["reading"] * share, samples * DISK_BYTES_A_SAMPLE / FILE_SYSTEM),
            "pointing and set-up": (each["pointing"] + each["set-up"]) * share,
            "iteration": each["iteration"] / iterations * ITERATIONS * share,
            "communication": ITERATIONS
            * (messages * LATENCY + 2 * pixels * bytes_a_pixel / NETWORK),
        }
        held = share * HELD_BYTES_A_SAMPLE + pixels * BYTES_A_PIXEL
        limit = "memory" if held > MEMORY else max(times, key=times.__getitem__)
        columns = {f"{stage}, s": time for stage, time in times.items()}
        rows.append({"ranks": ranks, "GB a rank": held / 1e9, **columns, "limit": limit})
    return rows
