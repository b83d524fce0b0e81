"""The summary as Markdown, with the paper's values beside ours."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from benchmarks.paper import plan, published
from benchmarks.paper.summary import Tree

_NAMES = {
    "ml": "likelihood",
    "ml-minres": "likelihood by MINRES",
    "bin": "binned",
    "filter": "filtered",
    **{f"destripe-{seconds}": f"destriped, {seconds} s" for seconds in plan.BASELINES},
    **{f"no-prior-{seconds}": f"no prior, {seconds} s" for seconds in plan.BASELINES},
}
_CAPTIONS = {
    "Without the prior": "The figure compares the residuals with and without the prior.",
    "Filter functions": "The figure shows F_l, which is 1 for a map that keeps all of the sky.",
    "No input B": "The figure shows what the pure and the plain estimator find in skies without B.",
}


def label(method: str) -> str:
    return _NAMES[method]


def markdown(tree: Tree, figures: dict[str, str], brief: bool = False) -> str:
    """Every section that the summary's sets allow. `figures` gives each figure's link.

    If `brief`, the long tables are left out where a figure shows the same.
    """
    sets = tree["sets"]
    swept = {name: one for name, one in sets.items() if name != "no-b"}
    first = dict(list(swept.items())[:1]) if brief else swept
    sections = [
        ("The run", _run(tree) if sets else [], []),
        ("Residuals", _residuals(first), ["delta", "residual-maps", "residual-spectra"]),
        ("Iterations and time", _costs(first), ["cost"]),
        ("Fence against sabre", _fence(tree), []),
        ("Without the prior", _prior(swept), ["prior"]),
        ("Filter functions", _filters(swept), ["filter"]),
        ("Mean EE and BB", _spectra(sets) if sets else [], ["spectra"]),
        ("No input B", _no_b(sets), ["no-b"]),
        ("Detection significance", _significance(swept) + _forecasts(tree), ["noise-excess"]),
        ("A further realisation", _reuse(tree.get("reuse")), []),
    ]
    blocks = []
    for title, parts, shown in sections:
        if parts:
            blocks += [
                f"### {title}",
                *([_CAPTIONS[title]] if brief and title in _CAPTIONS else parts),
            ]
            blocks += [f"![{name}]({figures[name]})" for name in shown if name in figures]
    return "\n\n".join(blocks) + "\n"


def with_error(estimate: Tree, index: int | None = None, scale: float = 1.0) -> str:
    """A value, to the second digit of its error."""
    value, error = (
        scale * float(estimate[key] if index is None else estimate[key][index])
        for key in ("value", "error")
    )
    if not error > 0:
        return f"{value + 0.0:.5g}"
    digits = min(max(1 - math.floor(math.log10(error)), 0), 7)
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def _table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [heads, ["---"] * len(heads), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _run(tree: Tree) -> list[str]:
    rows = []
    for name, one in tree["sets"].items():
        checks = one["shortcut"]
        worst = max(checks, key=lambda method: checks[method]["largest"])
        failures = ", ".join(f"{n} ({label(m)})" for m, n in one["not_converged"].items())
        shortcut = f"{checks[worst]['largest']:.1e} ({label(worst)})"
        counts = "{} + {}".format(*one["realisations"])
        checked = checks[worst]["realisations"]
        rows.append([name, counts, one["pixels"], checked, shortcut, failures or "none"])
    heads = ["Set", "With sky + noise only", "Pixels", "Checked", "Shortcut error", "Not converged"]
    return [
        f"Size: {tree['size']}. Run on {'; '.join(tree['machines'])}. Errors are those of the "
        "Monte Carlo mean. The paper's values in brackets follow from others that it gives.",
        _table(heads, rows),
        "The shortcut error is the rms difference between a real solve of signal plus noise and "
        "the sky plus the noise map, over the rms residual: the largest of all checked "
        "realisations, methods and Stokes parameters.",
    ]


def _residuals(sets: Tree) -> list[str]:
    heads = ["Map", "Δ_T", "Paper", "Δ_Q", "Paper", "Share in T, %", "Paper", "Share in Q, %"]
    parts = []
    for name, one in sets.items():
        rows = []
        for method in ("bin", "filter", *reversed(plan.WITH_PRIOR)):
            found, row = one["methods"][method], [label(method)]
            for key, paper, scale in (
                ("delta", published.DELTA, 1),
                ("share", published.SHARE, 100),
            ):
                for i, theirs in enumerate(paper.get((name, method), ("", ""))):
                    shown = key == "delta" or method in plan.WITH_PRIOR
                    row += [with_error(found[key], i, scale) if shown else "", theirs]
            rows.append(row)
        best = one["methods"]["ml"]["rms"]
        parts.append(
            f"**{name.capitalize()}.** The likelihood map's rms residual is {with_error(best, 0)} "
            f"µK in T and {with_error(best, 1)} µK in Q."
        )
        parts.append(_table([*heads, "Paper"], rows))
    return parts


def _costs(sets: Tree) -> list[str]:
    heads = ["Set", "Map", "Iterations", "Most", "Paper", "Seconds"]
    rows = []
    for name, one in sets.items():
        methods = one["methods"]
        solvers = [method for method in ("ml", "ml-minres") if method in methods]
        for method in (*solvers, *plan.WITH_PRIOR, "filter", "bin"):
            found = methods[method]
            counts = [with_error(found["iterations"]), found["most_iterations"]]
            gains = {s: f"{methods[s]['seconds'] / found['seconds']:.1f}" for s in solvers}
            rows.append(
                [
                    *(name, label(method), *(["", ""] if method in ("filter", "bin") else counts)),
                    published.ITERATIONS[name].get(method, ""),
                    *(f"{found['seconds']:.3f}", gains["ml"], gains.get("ml-minres", "")),
                    published.SPEED_UP.get((name, method), ""),
                ]
            )
    heads += ["Speed-up on likelihood", "on MINRES", "Paper"]
    return [_table(heads, rows)] if rows else []


def _fence(tree: Tree) -> list[str]:
    if "fence_over_sabre" not in tree:
        return []
    found, rows = tree["fence_over_sabre"], []
    for method in plan.WITH_SPECTRA:
        t, q, *inner = (with_error(found[r][method], i) for r in ("all", "disc") for i in (0, 1))
        rows.append([label(method), t, published.FENCE_OVER_SABRE * (method == "ml"), q, *inner])
    return [
        "The fence scan's rms residual over the sabre scan's, with the same detector noise, over "
        "all pixels and within the window's disc. From the hits and angles alone, white noise "
        "would give {:.3f} in T and {:.3f} in Q over all pixels.".format(*found["white"]),
        _table(["Map", "T", "Paper", "Q", "T in the disc", "Q in the disc"], rows),
    ]


def _prior(sets: Tree) -> list[str]:
    heads = ["Set", "Baseline, s", "Δ_T, no prior", "with prior", "binned"]
    rows = []
    for name, one in sets.items():
        for seconds in plan.BASELINES:
            compared = (f"no-prior-{seconds}", f"destripe-{seconds}", "bin")
            deltas = [with_error(one["prior"][method], 0) for method in compared]
            without = one["methods"][compared[0]]
            more = [with_error(without["delta"], 1), with_error(without["iterations"])]
            rows.append([name, seconds, *deltas, *more, without["realisations"]])
    heads += ["Δ_Q, no prior", "Iterations", "Realisations"]
    return [_table(heads, rows)] if rows else []


def _filters(sets: Tree) -> list[str]:
    paper = {"ml": "below 1e-5", "destripe-1": "0", "filter": "T is heavily filtered"}
    rows = [
        [name, label(m), *(f"{x:.2g}" for x in np.abs(found["value"] - 1).max(axis=1)), paper[m]]
        for name, one in sets.items()
        for m, found in one["filter_function"].items()
    ]
    text = "The largest distance of the mean F_l from 1, over the bins."
    return [text, _table(["Set", "Map", "TT", "EE", "BB", "Paper"], rows)] if rows else []


def _spectra(sets: Tree) -> list[str]:
    rows = []
    for name, one in sets.items():
        for method, spectra in one["spectra"].items():
            row = [name, label(method), len(one["ell"])]
            for found in spectra.values():
                amplitude = with_error(found["amplitude"]) if "amplitude" in found else ""
                row += [f"{found['chi_square']:.1f}", amplitude]
            rows.append(row)
    heads = ["Set", "Map", "Bins", "χ² of EE", "EE / theory", "χ² of BB", "BB / theory"]
    text = "The mean less the noise bias, against the binned theory. The paper finds no bias."
    return [text, _table(heads, rows)]


def _no_b(sets: Tree) -> list[str]:
    if "no-b" not in sets:
        return []
    ell, found = sets["no-b"]["ell"], sets["no-b"]["no_b"]
    pure, plain = found["pure"], found["plain"]
    rows = []
    for i in sorted({0, 1, 2, 4, len(ell) // 2, len(ell) - 1}):
        scatters = [
            one[key][i] for key in ("scatter", "scatter_without_noise") for one in (pure, plain)
        ]
        means = [with_error(one, i) for one in (pure, plain)]
        rows.append([f"{ell[i]:.0f}", *means, *(f"{scatter:.2g}" for scatter in scatters)])
    heads = ["l", "Pure mean", "Plain mean", "Pure scatter", "Plain scatter"]
    return [
        f"D_l of BB in µK², from maps destriped at 1 s. Against zero, χ² over {len(ell)} bins is "
        f"{pure['chi_square']:.1f} for the pure estimator and {plain['chi_square']:.1f} for the "
        "plain one. The paper's pure estimator finds no B.",
        _table([*heads, "Pure scatter, no noise", "Plain scatter, no noise"], rows),
    ]


def _significance(sets: Tree) -> list[str]:
    rows = []
    for name, one in sets.items():
        for method, spectra in one["spectra"].items():
            e, b = published.SIGNIFICANCE[method] if name == "atmosphere" else ("", "")
            ours = [with_error(spectra[row]["significance"]) for row in ("EE", "BB")]
            rows.append([name, label(method), ours[0], e, ours[1], b])
    return [_table(["Set", "Map", "E", "Paper", "B", "Paper"], rows)] if rows else []


def _forecasts(tree: Tree) -> list[str]:
    rows = [
        [name, *(f"{case[key]:.3g}" for key in ("noise", "EE", "BB"))]
        for name, case in tree.get("forecasts", {}).items()
    ]
    text = "By counting modes, for white noise of even depth and an estimator that loses nothing:"
    return [text, _table(["Case", "Noise over the stated", "E", "B"], rows)] if rows else []


def _reuse(found: Tree | None) -> list[str]:
    if found is None:
        return []
    first, *further = np.array(found["seconds"]) / found["alone"]
    return [
        f"The time to destripe noise on the `array` pointing ({found['samples']:.2g} samples) on "
        "one core, without its simulation, over that of one map alone. This is not in the paper.",
        _table(
            ["First, which also stores the pointing", "Each further one"],
            [[f"{ratio:.2f}" for ratio in (first, np.median(further))]],
        ),
    ]
