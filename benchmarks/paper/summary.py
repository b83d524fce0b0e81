"""From saved realisations to the paper's quantities, as one tree that JSON can hold.

An estimate is {"value": ..., "error": ...}, each a number or an array, with its Monte Carlo error.
Stokes parameters are in the order T, Q, U, and spectra are D_l in uK^2.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.paper import plan
from benchmarks.paper.forecast import forecasts
from benchmarks.paper.runs import Saved
from mpmap._core.arrays import Array
from mpmap.analysis.diagnostics import delta, detection_significance, improvement_share

Tree = dict[str, Any]
VERSION = 1
_MICRO = 1e6
_ROWS = {"TT": 0, "EE": 1, "BB": 2}


def summarise(size: plan.Size, sets: dict[str, Saved]) -> Tree:
    machines = {str(machine) for saved in sets.values() for machine in saved.sky["machine"]}
    tree: Tree = {"version": VERSION, "size": size.name, "machines": sorted(machines)}
    tree["sets"] = {name: _set(name, saved) for name, saved in sets.items()}
    if "atmosphere" in sets:
        tree["forecasts"] = forecasts(size, tree["sets"]["atmosphere"]["pixels"])
    if {"fence", "detector"} <= set(sets):
        tree["fence_over_sabre"] = _fence(sets["fence"], sets["detector"])
    return tree


def mean(samples: Array) -> Tree:
    """Over the first axis."""
    count = len(samples)
    error = samples.std(axis=0, ddof=1) / np.sqrt(count) if count > 1 else np.nan * samples[0]
    return {"value": samples.mean(axis=0), "error": error}


def jackknife(statistic: Callable[..., Any], *groups: Array) -> Tree:
    """`statistic` of independent `groups` of realisations, each left out in turn for the error."""
    value = statistic(*groups)
    if min(map(len, groups)) < 3:
        return {"value": value, "error": np.nan * value}
    variance = 0.0
    for place, group in enumerate(groups):
        fewer = (np.delete(group, i, axis=0) for i in range(len(group)))
        values = [statistic(*groups[:place], some, *groups[place + 1 :]) for some in fewer]
        variance += (len(group) - 1) * np.var(values, axis=0)
    return {"value": value, "error": np.sqrt(variance)}


def _set(name: str, saved: Saved) -> Tree:
    sky, noise = saved.sky, saved.noise
    costs = [(k, v) for part in (sky, noise) for k, v in part.items() if k.startswith("cost/")]
    failures = [key[5:] for key, cost in costs for _ in range(int((cost[:, 2] == 0).sum()))]
    tree = {
        "realisations": [len(sky["cost/ml"]), len(noise["cost/ml"])],
        "pixels": sky["pixels"].shape[1],
        "not_converged": {method: failures.count(method) for method in sorted(set(failures))},
        "ell": sky["ell"][0],
        "theory": {row: sky["theory"][0, i] * _MICRO**2 for row, i in _ROWS.items()},
        "methods": {method: _method(saved, method) for method in _with(sky, "rms")},
        "shortcut": {
            method: {"realisations": len(errors), "largest": errors.max()}
            for method, errors in _with(sky, "shortcut").items()
        },
        "filter_function": {method: mean(f) for method, f in _with(sky, "filter").items()},
        "noise_spectra": {
            method: {row: mean(spectra[:, i] * _MICRO**2) for row, i in _ROWS.items()}
            for method, spectra in _with(noise, "spectra").items()
        },
        "noise_excess": {
            method: {
                row: mean((noise[f"spectra/{method}"] - noise["spectra/ml"])[:, i] * _MICRO**2)
                for row, i in _ROWS.items()
            }
            for method in ("destripe-1", "bin")
        },
        "spectra": {
            method: {row: _spectrum(name, saved, method, row) for row in ("EE", "BB")}
            for method in plan.WITH_SPECTRA
        },
    }
    return tree | ({"no_b": _no_b(saved)} if name == "no-b" else {"prior": _prior(saved)})


def _prior(saved: Saved) -> Tree:
    """Delta of the maps that the no-prior ones are compared with, on the same realisations."""
    count = len(saved.sky[f"rms/{plan.WITHOUT_PRIOR[0]}"])
    return {
        method: mean(delta(rms[:count], saved.sky["rms/ml"][:count]))
        for method, rms in _with(saved.sky, "rms").items()
        if method in ("bin", *plan.WITH_PRIOR, *plan.WITHOUT_PRIOR)
    }


def _with(numbers: dict[str, Array], quantity: str) -> dict[str, Array]:
    """One quantity, by method."""
    keys = {method: f"{quantity}/{method}" for method in plan.METHODS}
    return {method: numbers[key] for method, key in keys.items() if key in numbers}


def _method(saved: Saved, method: str) -> Tree:
    rms, inner, cost = (saved.sky[f"{key}/{method}"] for key in ("rms", "inner", "cost"))
    # The methods that map fewer realisations map the first ones.
    binned, best = (saved.sky[f"rms/{other}"][: len(rms)] for other in ("bin", "ml"))
    three = np.stack([rms, binned, best], axis=1)
    return {
        "realisations": len(rms),
        "rms": mean(rms * _MICRO),
        "delta": mean(delta(rms, best)),
        "delta_in_disc": mean(delta(inner, saved.sky["inner/ml"][: len(rms)])),
        "share": jackknife(lambda some: improvement_share(*some.mean(axis=0)), three),
        "share_in_power": jackknife(lambda some: improvement_share(*some.mean(axis=0)), three**2),
        "iterations": mean(cost[:, 0]),
        "most_iterations": int(cost[:, 0].max()),
        "seconds": float(np.median(cost[:, 1])),
    }


def _fence(fence: Saved, sabre: Saved) -> Tree:
    """Ratios of rms residuals. Those of white noise show what the hit counts alone would give."""
    ratios = {
        region: {
            method: _mean_ratio(fence.sky[f"{key}/{method}"], sabre.sky[f"{key}/{method}"])
            for method in plan.WITH_SPECTRA
        }
        for region, key in (("all", "rms"), ("disc", "inner"))
    }
    return ratios | {"white": fence.sky["white"][0] / sabre.sky["white"][0]}


def _mean_ratio(top: Array, bottom: Array) -> Tree:
    """Of pairs of realisations, which share their noise."""
    count = min(len(top), len(bottom))
    pairs = np.stack([top[:count], bottom[:count]], axis=1)
    return jackknife(lambda some: np.divide(*some.mean(axis=0)), pairs)


def _spectrum(name: str, saved: Saved, method: str, row: str) -> Tree:
    total, noise = (
        part[f"spectra/{method}"][:, _ROWS[row]] * _MICRO**2 for part in (saved.sky, saved.noise)
    )
    theory = saved.sky["theory"][0, _ROWS[row]] * _MICRO**2
    tree = _debiased(total, noise, theory)
    if (name, row) != ("no-b", "BB"):
        tree["amplitude"] = jackknife(functools.partial(_amplitude, theory), total, noise)
        tree["significance"] = jackknife(functools.partial(_significance, theory), total, noise)
    return tree


def _debiased(total: Array, noise: Array, expected: Array) -> Tree:
    """The mean of `total` less the noise bias, whose own error counts too."""
    summed, bias = mean(total), mean(noise)
    value, error = summed["value"] - bias["value"], np.hypot(summed["error"], bias["error"])
    return {
        "value": value,
        "error": error,
        "scatter": total.std(axis=0, ddof=1),
        "chi_square": float(np.sum(((value - expected) / error) ** 2)),
    }


def _amplitude(theory: Array, total: Array, noise: Array) -> float:
    """The mean of the paper's one-bin estimator, which is 1 if there is no bias."""
    weights = theory / total.var(axis=0, ddof=1)
    return float((total.mean(axis=0) - noise.mean(axis=0)) @ weights / (theory @ weights))


def _significance(theory: Array, total: Array, noise: Array) -> float:
    return detection_significance(total - noise.mean(axis=0), theory)


def _no_b(saved: Saved) -> Tree:
    """BB against zero, by both estimators: of destriped maps, and of the sky without noise."""
    tree = {}
    for estimator, key in (("pure", "spectra"), ("plain", "plain")):
        total, noise, sky = (
            spectra[:, _ROWS["BB"]] * _MICRO**2
            for spectra in (
                saved.sky[f"{key}/destripe-1"],
                saved.noise[f"{key}/destripe-1"],
                saved.sky[f"{key}/sky"],
            )
        )
        tree[estimator] = _debiased(total, noise, np.zeros(total.shape[1]))
        tree[estimator]["scatter_without_noise"] = sky.std(axis=0, ddof=1)
    return tree


def plain(tree: Any) -> Any:
    """`tree` with lists for arrays, and None for what is not a number."""
    if isinstance(tree, dict):
        return {key: plain(value) for key, value in tree.items()}
    if isinstance(tree, np.ndarray | np.generic):
        return plain(tree.tolist())
    if isinstance(tree, list):
        return [plain(item) for item in tree]
    return None if isinstance(tree, float) and not np.isfinite(tree) else tree
