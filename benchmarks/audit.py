"""How often the audit is right, whether fitted errors are honest, and what the audit costs.

    python -m benchmarks.audit clean faults errors cost [--count N] [--seed S]

clean:   runs without a fault, of the kinds of `audit_scenes` in turn. Any finding is false.
faults:  one fault in each run, in a random detector or observation.
errors:  the scatter of fitted values about the truth, over their stated errors.
cost:    the audit's share of the processor time of a run on the `array` preset.
"""

import argparse
import itertools
import time
import warnings
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import numpy as np

import mpmap
from benchmarks.audit_scenes import DETECTORS, FAULTS, KINDS, inject, scene
from benchmarks.tables import Row, report
from benchmarks.workloads import simulated


def clean(count: int, seed: int) -> list[Row]:
    runs, false = Counter[str](), Counter[str]()
    for number, kind in zip(range(seed, seed + count), itertools.cycle(KINDS)):
        made = scene(kind, number)
        result = mpmap.make_map(made.observations(), made.nside)
        runs[kind] += 1
        false[kind] += bool(result.audit)
        for finding in result.audit:
            print(f"{kind}, seed {number}: {finding.text}", flush=True)
    return [{"kind": kind, "runs": runs[kind], "with a finding": false[kind]} for kind in runs]


def faults(count: int, seed: int) -> list[Row]:
    verdicts: dict[str, Counter[str]] = defaultdict(Counter)
    for number, fault in zip(range(seed, seed + count), itertools.cycle(FAULTS)):
        random = np.random.default_rng(number)
        kinds = [k for k in KINDS if fault != "hwp" or not ("no HWP" in k or k == "satellite")]
        made = scene(kind := kinds[random.integers(len(kinds))], number)
        causes, place = inject(made, fault, random)
        found = mpmap.make_map(made.observations(), made.nside).audit
        verdict = "silent"
        if found:
            named = {*found[0].detectors[:2], *found[0].observations[:2]}
            is_right = found[0].cause in causes and place in named
            verdict = "right" if is_right else "right place" if place in named else "wrong"
        verdicts[fault][verdict] += 1
        print(f"{kind}, seed {number}, {fault} in {place}: {verdict}", *(f.text for f in found))
    words = "right", "right place", "wrong", "silent"
    return [{"fault": fault} | {w: each[w] for w in words} for fault, each in verdicts.items()]


def errors(count: int, seed: int) -> list[Row]:
    """Each realisation has its own sky, noise and errors. Every other one has an atmosphere."""
    pulls = defaultdict(list)
    for number in range(seed, seed + count):
        made, random = scene(KINDS[4 * (number % 2)], number, 3000), np.random.default_rng(number)
        steps = random.normal(size=(3, DETECTORS)) * [[0.03], [0.03], [0.03]]
        gain, efficiency, angle = steps - steps.mean(axis=1, keepdims=True) + [[1], [1], [0]]
        for scan in made.scans:
            scan.gain[:, 0], scan.efficiency[:, 0] = gain, efficiency
            scan.chi += angle[:, None]
        truth = {"gain": gain, "efficiency": efficiency, "angle": angle}
        fit: Any = [*truth, "lag", "pointing"]
        result = mpmap.make_map(made.observations(), made.nside, fit=fit, method="bin", audit=False)
        for row in (row for row in result.fitted if row.error < np.inf):
            true = truth.get(row.parameter, np.zeros(DETECTORS))[int(str(row.detector)[1:])]
            pulls[row.parameter, "atmosphere" if number % 2 else "none"].append(
                (row.value - true) / row.error
            )
    return [
        {"parameter": name, "under": air, "values": len(found), "scatter over errors": rms}
        for (name, air), found in sorted(pulls.items())
        for rms in [float(np.sqrt(np.mean(np.square(found))))]
    ]


def cost(count: int, seed: int) -> list[Row]:
    data, seconds = simulated("array", expanded=False).observations, defaultdict(list)
    for audit in [True, False] * 4:
        start = time.process_time()
        mpmap.make_map(data, 512, audit=audit)
        seconds[audit].append(time.process_time() - start)
    on, off = (float(np.median(seconds[audit][1:])) for audit in (True, False))
    return [{"with the audit, s": on, "without, s": off, "ratio": on / off}]


def main() -> None:
    cases = {case.__name__: case for case in (clean, faults, errors, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", choices=cases)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results"))
    given = parser.parse_args()
    warnings.simplefilter("ignore", mpmap.MapWarning)
    for name in given.cases:
        report(given.out, f"audit-{name}", cases[name](given.count, given.seed))


if __name__ == "__main__":
    main()
