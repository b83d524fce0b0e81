"""Gain errors of 10% in a map, fitted and not: python -m benchmarks.gains [SEEDS [SECONDS]]

The data are the demo's, over 4 x 1200 s by default and with a brighter sky. Errors are the rms of
I, Q and U together, over that with perfect gains, and the worst of the seeds.
"""

import sys
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

import mpmap
from benchmarks.tables import markdown
from mpmap._core.arrays import Array
from mpmap.sim.config import configure
from mpmap.sim.simulation import Simulation

CASES: list[tuple[str, float, dict[str, Any]]] = [
    ("common", 1, {}),
    ("common", 400, {}),
    ("common, couplings 10% apart", 400, {"coupling_scatter": 0.1}),
    ("none", 400, {"kind": "none"}),
    ("screen", 400, {"kind": "screen"}),
]


def measure(seed: int, seconds: int, brightness: float, air: dict[str, Any]) -> dict[str, float]:
    settings = {"seed": seed, "scan": {"duration": seconds}, "atmosphere": air}
    simulation = Simulation(configure("demo", settings))
    gains = np.exp(0.1 * np.random.default_rng(seed).normal(size=(4, 16)))
    gains /= gains.mean()

    def mapped(factors: Array, **options: Any) -> tuple[float, mpmap.MapResult]:
        data = []
        for number, row in enumerate(factors):
            noise = simulation.observation(number, sky=False)
            sky = simulation.observation(number, noise=False)
            signal = np.add(noise.signal, np.multiply(brightness, sky.signal))
            data.append(replace(noise, signal=signal * row[:, None]))
        result = mpmap.make_map(data, 256, **options)
        left = result.maps - brightness * simulation.sky(result.pixels)
        left[0] -= left[0].mean()
        return float(left.std()), result

    prior = "detector" if air.get("kind") == "none" else "correlated"
    perfect, ignored = (mapped(factors, prior=prior)[0] for factors in (gains**0, gains))
    error, result = mapped(gains, prior=prior, gains="fit")
    rows = sorted(result.gains, key=lambda row: (row.start, row.detector))
    order = np.argsort(simulation.observation(0, sky=False, noise=False).detectors or [])
    misses = np.array([row.gain for row in rows]) - gains[:, order].ravel()
    return {
        "not fitted": ignored / perfect,
        "fitted": error / perfect,
        "rms miss of a gain": float(np.sqrt(np.mean(misses**2))),
        "stated error": float(np.sqrt(np.mean([(row.error or 0) ** 2 for row in rows]))),
    }


def main(seeds: int = 3, seconds: int = 1200) -> None:
    warnings.simplefilter("ignore", mpmap.MapWarning)
    rows = []
    for name, brightness, air in CASES:
        runs = [measure(seed, seconds, brightness, air) for seed in range(seeds)]
        worst = {key: max(run[key] for run in runs) for key in runs[0]}
        rows.append({"atmosphere": name, "sky over CMB": brightness, **worst})
    print(markdown(rows))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
