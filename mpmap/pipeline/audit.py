"""After the solve: audit the data, and keep the findings that matter to the map."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.finding import Finding
from mpmap.binning.data import BinnedData
from mpmap.estimators.audit import comparison
from mpmap.estimators.audit.columns import CAUSES, sky_of
from mpmap.estimators.audit.comparison import Disagreement, Parts
from mpmap.estimators.audit.regression import regress
from mpmap.estimators.audit.repeats import Made, Repeat, Test, significant_repeats
from mpmap.estimators.estimator import Solution
from mpmap.pipeline import findings, residuals
from mpmap.pipeline.mapper import Mapper, Outcome
from mpmap.pipeline.options import MapOptions
from mpmap.tod.scan import scan_of

_LEAST_HARM = 0.1  # of the variance of the map's noise
_LEAST_BIAS = 0.02  # of the sky's amplitude, which matters to a spectrum however noisy the map is
# Of what the first cause explains. A fault spoils the map, which then fits all the data worse in
# other ways, so a smaller finding waits until the first is mended.
_BESIDE_THE_FIRST = 0.25
_MOST_DRAWN = 5000  # detectors and observations in the record, which must stay small
_Repeats = Mapping[Test, Mapping[str, Repeat]]


class Audit(NamedTuple):
    findings: tuple[Finding, ...] = ()
    record: dict[str, Any] | None = None
    """For run.json: what the report draws."""


def check_data(mapper: Mapper, outcome: Outcome) -> tuple[list[dict[str, Any]], Audit]:
    """Warn of misfits to the noise model and of the findings, and return both. Collective."""
    options, data, progress = mapper.options, mapper.estimator.binned_data, mapper.context.progress
    misfits, audited = [], Audit()
    if not outcome.result.converged:  # which has a warning of its own
        return [], audited
    if options.clean:
        misfits = residuals.check_residuals(data, outcome.solution, options, mapper.estimated)
    causes = {one["cause"] for one in misfits}
    # The streams did not see a filtered map, nor one under a model that overstates the noise.
    if options.audit and mapper.estimator.is_unbiased and causes.isdisjoint(residuals.OVERSTATED):
        is_frozen = outcome.result.flattened and options.prior == "correlated"
        made = Made(not causes, options.method == "bin", is_frozen)
        audited = _audit(data, outcome.solution, options, made)
    for finding in audited.findings:
        progress.warn(finding.text)
    explained = residuals.LEFT_OVER if audited.findings else ()
    residuals.warn_of_misfits([one for one in misfits if one["cause"] not in explained], progress)
    return misfits[: residuals.MOST_LISTED], audited


def _audit(data: BinnedData, solution: Solution, options: MapOptions, made: Made) -> Audit:
    comm, grid = data.context.comm, data.sky.grid
    with data.context.progress.stage("audit", whole=True):
        floors = comparison.least_errors(
            grid.resolution, scan_of(data.streams, grid.frame, comm).speed
        )
        # The stripes of a binned map would pass for the sky, and have its slopes and its repeats.
        if is_binned := made.is_binned:
            floors[[*CAUSES["lag"], *CAUSES["pointing"]]] = np.inf
        sky = sky_of(data, solution.maps, is_collective=True)
        tested = regress(data, solution, sky, is_striped=options.prior != "correlated")
        if (parts := comparison.parts_of(tested, floors, comm)) is None:
            return Audit()
        repeats = significant_repeats(data, solution, sky, made)
        effects = _effects(repeats, parts, data)
        has_azimuth = not comm.total(any(not s.source.header.has_azimuth for s in data.streams))
        has_hwp = bool(comm.total(any(s.source.header.has_hwp for s in data.streams)))
        unit = comm.combine(max((s.source.header.unit for s in data.streams), default=""), max)
    repeats = {test: each for test, each in repeats.items() if effects[test] ** 2 > _LEAST_HARM}
    found = [
        findings.of_disagreement(one, options)
        for one in _that_matter(comparison.disagreements(parts, floors, has_hwp), is_binned)
    ]
    for cause, tests in _strong_causes(repeats):
        # Any of the faults above repeats with the place and the scan, or rides on the plate.
        is_plate = cause == "hwp" and (any(n != 4 for _, n in tests) or findings.is_steady(tests))
        if is_plate or not found:
            effect = max(effects[test] for test in tests)
            found = [one for one in found if one.cause not in ("angle", "efficiency")]
            found.append(findings.of_repeats(tests, effect, unit, options, has_azimuth))
    found.sort(key=lambda one: -one.effect)
    return Audit(tuple(found), _record(parts, floors, found))


def _strong_causes(repeats: _Repeats) -> Iterator[tuple[str, _Repeats]]:
    """The tests of each cause. A strong signal leaks into other tests, so weak causes must wait."""
    by_cause = {
        cause: {test: each for test, each in repeats.items() if test[0] == cause}
        for cause in ("hwp", "scan", "unexplained")
    }
    powers = {
        cause: sum(max(one.power for one in each.values()) for each in tests.values())
        for cause, tests in by_cause.items()
    }
    for cause, tests in by_cause.items():
        if tests and powers[cause] >= _BESIDE_THE_FIRST * max(powers.values()):
            yield cause, tests


def _that_matter(candidates: list[Disagreement], is_binned: bool) -> Iterator[Disagreement]:
    most = max((one.chi_squared for one in candidates), default=0.0)
    for one in candidates:
        moves = one.shares * one.values[:, 0] * (one.cause in ("gain", "efficiency", "angle"))
        bias = np.abs(moves).min() if one.is_pair else abs(moves.sum())
        matters = one.harm > _LEAST_HARM or (bias > _LEAST_BIAS and not is_binned)
        if matters and one.chi_squared >= _BESIDE_THE_FIRST * most:
            yield one


def _effects(repeats: _Repeats, parts: Parts, data: BinnedData) -> dict[Test, float]:
    """The rms that each adds to the map, over that of its white noise. Collective."""
    sums, owned = data.pixel_sums, data.space.owned & data.pixel_sums.solved
    totals = np.array([sums.weights[owned].sum(), owned.sum(), sums.hits[owned].sum()])
    weight, pixels, hits = data.context.comm.sum(totals)
    whole = max(parts.everything.unknowns, 1e-300)
    shares = {o: part.unknowns / whole for (o, _), part in parts.observations.items()}
    found = {}
    for test, each in repeats.items():
        power = sum(shares.get(o, 0.0) ** 2 * max(one.power, 0.0) for o, one in each.items())
        # The plate's harmonics average down as noise does, but for the one that Q and U ride on.
        is_noise = test[0] == "hwp" and test[1] != 4
        found[test] = float(np.sqrt(power * weight / (hits / len(shares) if is_noise else pixels)))
    return found


def _record(parts: Parts, floors: Array, found: list[Finding]) -> dict[str, Any]:
    def deviations(table: Mapping[Any, Any]) -> Iterator[tuple[Any, list[float]]]:
        rows = [(place, comparison.significances(part, floors)) for place, part in table.items()]
        for place, squares in sorted(rows, key=lambda row: -row[1].max())[:_MOST_DRAWN]:
            yield place, np.sqrt(squares).round(1).tolist()

    return {
        "findings": [one._asdict() for one in found],
        "causes": list(CAUSES),
        "detectors": [
            [name, *np.degrees(parts.positions[name][1:]).round(4).tolist(), *row]
            for (_, name), row in deviations(parts.detectors)
        ],
        "observations": [
            [name, parts.starts[name], *row] for (name, _), row in deviations(parts.observations)
        ],
    }
