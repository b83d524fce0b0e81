"""From the regressions of all streams to the parts of the data that disagree, and how.

A gain, an efficiency or an angle means something only beside those of the other parts, so each
observation is compared with the median of all, and each detector with the median of its chunk. The
median also undoes most of what a faulty part has put into the map.
"""

import functools
import operator
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from mpmap._core.arrays import Array
from mpmap.estimators.audit.columns import CAUSES, WIDTH
from mpmap.estimators.audit.regression import Sums, Tested, solved
from mpmap.parallel.communicator import Communicator
from mpmap.pointing.axes import south_and_east

T = TypeVar("T")
Place = tuple[str | None, str | None]
"""An observation and a detector; None stands for all."""

CHANCE = 1e-5  # of any false finding of one kind in a run, were the errors exact
_FACTORS = np.arange(WIDTH) < 2  # the gain and the efficiency
_AMONG_OBSERVATIONS, _AMONG_DETECTORS = np.arange(WIDTH) < 3, np.arange(WIDTH) < 4
_NOISE_BIAS = 0.2  # of the score that the map's own noise could give: the error of a factor
_LEAST_ERROR = 1e-4  # of a factor or an angle, which pixels and the solver's tolerance cause
_LEAST_SHIFT, _LEAST_LAG = 0.04, 0.004  # pixels: likewise of the pointing, and of a lag
_LEAST_DIPOLE = 0.02  # likewise
_SMALLEST_FACTOR = 0.1  # by which a reference may divide
_SEEN = 0.5  # of the map of I, which a reference must see
_VAGUEST_RATIO = 0.25  # the relative error of a polarised response that still has a phase
_SECOND_CAUSE = 0.25  # of what the first explains: a second cause must explain this much besides
_ALIKE = 0.9  # of what the first explains: another that explains as much cannot be told from it
_BLURRED = 0.05  # of what a gain explains: a lag that explains more may be the cause of both
_SAME_SIZE = 3.0  # the factor within which the errors of a gain and an efficiency are one
_DIPOLE = 0.1, 1.5  # of the orbital dipole, of which the map may have taken up most
_CAUTION = 2.0  # by which variances may be too small, when many parts are tested together
_SUSPECT = 9.0  # the chi-squared of a part that is named if the parts together are significant
_MOST_STREAMS = 1000  # that are kept for naming


class Disagreement(NamedTuple):
    cause: str
    alternative: str | None
    """Another cause that explains it as well."""
    places: list[Place]
    """The worst first."""
    values: Array
    """(places, columns of the cause)."""
    errors: Array
    chi_squared: float
    """What the cause explains in all the samples of those places."""
    shares: Array
    """Each place's share of the map's weight."""
    harm: float
    """Roughly the variance that it can add to the map, over that of the map's noise."""
    is_pair: bool
    """Whether there are only two parts, each of which is measured against the other."""
    blind: list[Place]
    """Those of the places that do not see the map at all, so that no gain explains them."""


class Parts(NamedTuple):
    """The regression's sums for each kind of part of the data. Every rank holds the same."""

    observations: dict[Place, Sums]
    """Each against the others."""
    detectors: dict[Place, Sums]
    streams: dict[Place, Sums]
    """Only the most significant."""
    everything: Sums
    stream_count: int
    starts: dict[str, float]
    """The time at which each observation starts."""
    positions: dict[str, tuple[int, float, float]]
    """Each detector's first chunk, and its radians south and east of the detectors' mean there."""


def parts_of(tested: Sequence[Tested], floors: Array, comm: Communicator) -> Parts | None:
    """`floors` are the least errors of the columns. Collective."""
    by_chunk, observations, starts = defaultdict(list), [], dict[str, float]()
    for one in comm.post((one.chunk.index % comm.size, one) for one in tested):
        if one.detector is None:
            observations.append(((one.chunk.observation, None), one.sums))
            starts[one.chunk.observation] = min(
                starts.get(one.chunk.observation, np.inf), float(one.chunk.start_time)
            )
        else:
            by_chunk[one.chunk.index].append(one)
    streams: list[tuple[Place, Sums]] = []
    positions: dict[str, tuple[int, float, float]] = {}
    for _, members in sorted(by_chunk.items(), reverse=True):
        relative = against_the_rest([one.sums for one in members], _AMONG_DETECTORS)
        places = ((one.chunk.observation, one.detector) for one in members)
        streams += zip(places, relative, strict=True)
        positions |= _positions(members)
    whole = comm.combine(_pooled(observations), _added)
    if not whole:
        return None
    detectors = comm.combine(_pooled([((None, d), sums) for (_, d), sums in streams]), _added)

    def worst(table: dict[Place, Sums]) -> dict[Place, Sums]:
        order = sorted(table, key=lambda place: -significances(table[place], floors).max())
        return {place: table[place] for place in order[:_MOST_STREAMS]}

    whole, everything = dict(sorted(whole.items())), functools.reduce(operator.add, whole.values())
    return Parts(
        dict(zip(whole, against_the_rest(list(whole.values()), _AMONG_OBSERVATIONS), strict=True)),
        dict(sorted(detectors.items())),
        comm.combine(worst(_pooled(streams)), lambda one, other: worst(_added(one, other))),
        everything,
        round(comm.total(len(streams))),
        comm.combine(starts, _least),
        comm.combine(positions, _least),
    )


def least_errors(resolution: float, speed: float) -> Array:
    """The least error of each column, for pixels of this size, scanned at `speed` radians/s."""
    shift, lag = _LEAST_SHIFT * resolution, _LEAST_LAG * resolution / max(speed, 1e-30)
    return np.array([*[_LEAST_ERROR] * 3, lag, _LEAST_DIPOLE, shift, shift])


def against_the_rest(parts: Sequence[Sums], relative: Array) -> list[Sums]:
    """The `parts`, with their `relative` columns measured from the median, or from the other."""
    diagonals = np.array([part.gram.diagonal() for part in parts])
    known = diagonals > 0
    safe = np.where(known, diagonals, 1.0)
    values = np.array([part.score for part in parts]) / safe
    variances = np.array([_variance(part) for part in parts]) / safe**2
    middles, spreads = np.zeros((2, *values.shape))
    for k in np.flatnonzero(relative):
        x, v = values[known[:, k], k], variances[known[:, k], k]
        if len(x) <= 2:
            middles[known[:, k], k], spreads[known[:, k], k] = x[::-1], v[::-1]
        else:
            middles[:, k], spreads[:, k] = np.median(x), np.pi / 2 * np.median(v) / len(x)
    # A factor is told as a ratio, so its column becomes what the reference sees.
    scales, found = np.ones_like(values), values - middles
    own, reference = (1 + x[:, 1] + 2j * x[:, 2] for x in (values, middles))
    scales[:, :3] = np.column_stack([np.abs(1 + middles[:, 0]), *[np.abs(reference)] * 2])
    scales = np.maximum(scales, _SMALLEST_FACTOR)
    found /= scales
    # A large angle takes from the efficiency's column too, so the two are told as size and phase.
    ratio = own * reference.conj() / scales[:, 1] ** 2
    ratio_errors = np.sqrt(variances[:, 1] + spreads[:, 1]) / scales[:, 1]
    polar = relative[1] & known[:, 1] & (ratio_errors < _VAGUEST_RATIO * np.abs(ratio))
    signs = np.where(ratio.real < -2 * np.abs(ratio.imag), -1.0, 1.0)
    found[polar, 1:3] = np.column_stack([signs * np.abs(ratio) - 1, np.angle(signs * ratio) / 2])[
        polar
    ]
    # If the rest do not see the map either, it holds stripes and no sky, and tells nothing.
    scales[np.abs(1 + middles[:, 0]) < _SEEN, :3] = 0.0
    return [
        replace(
            part,
            gram=part.gram * np.outer(scale, scale),
            score=scale**2 * diagonal * value,
            variance=scale**2 * (part.variance + diagonal**2 * spread),
            absorbed=scale[0] * part.absorbed,
            whole=scale**2 * part.whole,
            response=(diagonal[0] + part.score[0]) ** 2 / max(_variance(part)[0], 1e-300),
        )
        for part, diagonal, value, spread, scale in zip(
            parts, diagonals, found, spreads, scales, strict=True
        )
    ]


def estimates(part: Sums, floors: Array) -> tuple[Array, Array]:
    """The value and the error of each column, fitted alone. An empty one's error is infinite."""
    known = part.gram.diagonal() > 0
    diagonal = np.where(known, part.gram.diagonal(), 1.0)
    errors = np.hypot(np.sqrt(_variance(part)) / diagonal, floors)
    return part.score / diagonal, np.where(known, errors, np.inf)


def significances(part: Sums, floors: Array) -> Array:
    """For each cause, the sum of its columns' squares in units of their errors."""
    squares = np.divide(*estimates(part, floors)) ** 2
    return np.array([squares[columns].sum() for columns in CAUSES.values()])


def disagreements(parts: Parts, floors: Array, has_hwp: bool) -> list[Disagreement]:
    """A fault is told at the widest level that explains it. Not collective."""
    whole, levels = parts.everything, []
    everything: dict[Place, Sums] = {
        (None, None): against_the_rest([whole], _AMONG_OBSERVATIONS)[0]
    }
    for table in (everything, parts.observations, parts.detectors, parts.streams):
        count = parts.stream_count if table is parts.streams else len(table)
        levels.append(_with_symptoms(list(_among(table, count, floors, whole.unknowns)), has_hwp))
    # A dipole of its own size is proof enough, and spoils the map in every other way.
    for one in levels[0]:
        if one.cause == "dipole" and _DIPOLE[0] < abs(one.values[0, 0]) < _DIPOLE[1]:
            return [one]
    levels = [[one for one in level if one.cause != "dipole"] for level in levels]
    levels[0] = [one for one in levels[0] if one.cause == "lag"]  # the rest would be another sky
    found: list[Disagreement] = []
    for level in levels:
        for one in level:
            narrower = (o.chi_squared for later in levels for o in later if o.cause == one.cause)
            is_new = all(other.cause != one.cause for other in found)
            if is_new and one.chi_squared > 0.5 * max(narrower):
                found.append(one)
    return found


def _with_symptoms(found: list[Disagreement], has_hwp: bool) -> list[Disagreement]:
    """A gain and a lag are measured on I alone, so each takes in what else it brings about.

    A gain scales Q and U too. A lag turns a plate's polarisation, and blurs the sky.
    """

    def follows(one: Disagreement, cause: Disagreement) -> bool:
        shared = [place for place in one.places if place in cause.places]
        if one is cause or not shared:
            return False
        if cause.cause == "gain":
            own, gain = (x.values[x.places.index(shared[0]), 0] for x in (one, cause))
            return one.cause == "efficiency" and 1 / _SAME_SIZE < own / gain < _SAME_SIZE
        is_blurred = cause.chi_squared > _BLURRED * one.chi_squared
        return (
            has_hwp if one.cause in ("angle", "efficiency") else one.cause == "gain" and is_blurred
        )

    for name in ("gain", "lag"):
        for cause in [one for one in found if one.cause == name]:
            whole = [cause, *(one for one in found if follows(one, cause))]
            chi_squared, harm = np.sum(
                [(one.chi_squared, one.harm) for one in whole], axis=0
            ).tolist()
            others = [one for one in found if all(one is not part for part in whole)]
            found = [cause._replace(chi_squared=chi_squared, harm=harm), *others]
    return found


def _among(
    table: Mapping[Place, Sums], count: int, floors: Array, unknowns: float
) -> Iterator[Disagreement]:
    """For each cause, the parts in which it is significant, of `count` that were tested."""
    squares = {place: significances(part, floors) for place, part in table.items()}
    suspects = {p: _causes(table[p]) for p in table if squares[p].max() > _SUSPECT}
    has_gain = False
    for k, (cause, columns) in enumerate(CAUSES.items()):
        limit = special.chdtri(len(columns), CHANCE / count)
        together = sum(min(own[k], limit) for own in squares.values()) / _CAUTION
        limit = _SUSPECT if together > special.chdtri(len(columns) * count, CHANCE) else limit
        named = (p for p, causes in suspects.items() if cause in causes or cause == "dipole")
        places = [place for place in named if squares[place][k] > limit]
        if not places:
            continue
        both = np.array([estimates(table[place], floors) for place in places])[:, :, columns]
        explained = (both[:, 0] ** 2 * [table[place].whole[columns] for place in places]).sum(
            axis=1
        )
        shares = np.array([table[place].unknowns for place in places]) / max(unknowns, 1e-300)
        order = np.argsort(-explained, kind="stable")
        values, errors = estimates(table[worst := places[order[0]]], floors)
        is_open = cause == "efficiency" and abs(values[0] - values[1]) < 3 * errors[0]
        names = cause, "gain" if is_open else suspects[worst].get(cause)
        if is_open and not has_gain and abs(values[0]) > 2 * errors[0]:  # I leans the same way
            names = "gain", cause
        has_gain |= cause == "gain"
        yield Disagreement(
            *names,
            [places[i] for i in order],
            both[order, 0],
            both[order, 1],
            float(explained.sum()),
            shares[order],
            float(shares @ explained / max(unknowns, 1.0)),
            count == 2 and cause not in ("pointing", "dipole"),
            [place for place in places if cause == "gain" and table[place].response < _SUSPECT],
        )


def _causes(part: Sums) -> dict[str, str | None]:
    """The causes that explain a part's misfit, each with any other that would do as well."""

    def explained(*causes: str) -> float:
        columns = [k for cause in causes for k in CAUSES[cause]]
        score = part.score[columns]
        return float(score @ solved(part.gram[np.ix_(columns, columns)], score))

    alone = {cause: explained(cause) for cause in CAUSES}
    first, *others = sorted(CAUSES, key=lambda cause: -round(alone[cause] / max(alone.values()), 3))
    besides = {cause: explained(first, cause) - alone[first] for cause in others}
    # A lag or a gain counts however small it is, since the first cause may be its symptom.
    least = dict.fromkeys(others, _SECOND_CAUSE * alone[first]) | {"lag": 0.0, "gain": 0.0}
    seconds = [c for c in others if besides[c] > max(least[c], alone[c] / 2)]
    alike = (c for c in others if c not in seconds and alone[c] > _ALIKE * alone[first])
    return {first: next(alike, None)} | dict.fromkeys(seconds)


def _variance(part: Sums) -> Array:
    return part.variance + _FACTORS * (_NOISE_BIAS * part.absorbed) ** 2


def _positions(members: Sequence[Tested]) -> dict[str, tuple[int, float, float]]:
    directions = np.nan_to_num([one.direction for one in members])
    middle = directions.sum(axis=0)[:, None]
    axes = south_and_east(middle / max(float(np.linalg.norm(middle)), 1e-300))[:, :, 0]
    pairs = zip(members, (directions @ axes.T).tolist(), strict=True)
    return {str(one.detector): (one.chunk.index, south, east) for one, (south, east) in pairs}


def _pooled(items: Sequence[tuple[Place, Sums]]) -> dict[Place, Sums]:
    found: dict[Place, Sums] = {}
    for place, sums in items:
        found[place] = found[place] + sums if place in found else sums
    return found


def _added(one: dict[Place, Sums], other: dict[Place, Sums]) -> dict[Place, Sums]:
    return _pooled([*one.items(), *other.items()])


def _least(one: dict[str, T], other: dict[str, T]) -> dict[str, T]:
    return one | other | {k: min(one[k], other[k]) for k in one.keys() & other.keys()}  # type: ignore[call-overload]
