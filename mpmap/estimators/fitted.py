"""The fitted blocks' amplitudes as users get them: with errors, or as a test of the residuals.

The preconditioner already holds S^+, their covariance if the sky and the other streams were known.
The true covariance is a block of the inverse A^-1 of the whole system, which is too dear to form.
So A is solved for a few probes B, and along those S^+ is replaced by the truth:

    covariance = S^+ - Z (B'Z)^-1 Z' + Y (B'Y)^-1 Y',    Z = S^+ B,    Y = A^-1 B.

That is exact if there are no more amplitudes than probes. If there are more, it takes in the
combinations that are worst constrained, and is otherwise a little too small.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mpmap._core.arrays import Array, joined
from mpmap._core.fitted import Fitted, in_time_order
from mpmap._core.seeds import generator
from mpmap.errors import InputError
from mpmap.model.block import Block, owner
from mpmap.model.linear_model import LinearModel
from mpmap.parallel.communicator import Communicator
from mpmap.precondition.templates import TemplateInverse
from mpmap.solvers import driver
from mpmap.solvers.krylov import System, pcg
from mpmap.tod.streams import Stream

_PROBES = 4  # random ones; one more follows the worst combination that they have found
_TOLERANCE = 1e-4  # of their solves, which errors need no tighter
_DAMPING = 1e-6  # of S: it keeps the variance of a wholly degenerate combination finite
_INDEPENDENT = 1e-9  # of the largest eigenvalue of B'Z: below it, a probe repeats the others
# By how much the sky may raise a variance: without a warning, and without a refusal.
_DOUBTFUL, _DEGENERATE = 25.0, 0.1 / _DAMPING


def variances(
    model: LinearModel,
    inverse: TemplateInverse,
    system: System,
    without_sky: Callable[[], System],
    max_iterations: int,
) -> Array:
    """The variance of every amplitude, which has meaning only in the fitted blocks. Collective.

    A block that the sky can mimic draws a warning, and one that it can replace an InputError.
    """
    comm, diagonal = model.data.context.comm, inverse.diagonal()
    every = range(len(model.data.streams))
    positions = [joined((model.positions(s, [b]) for s in every), int) for b in model.blocks.fitted]
    chosen = joined(positions, int)
    chosen = chosen[diagonal[chosen] > 0]

    def embedded(values: Array) -> Array:
        whole = np.zeros(model.size)
        whole[chosen] = values
        return whole

    def solved(system: System, probe: Array) -> Array:
        def damped(a: Array, out: Array) -> None:
            system.apply(a, out)
            out[chosen] += _DAMPING * a[chosen] / diagonal[chosen]

        goal = driver.Goal(_TOLERANCE, max_iterations, bound=0.0)
        return driver.solve(replace(system, apply=damped), pcg, embedded(probe), goal)[0][chosen]

    def columns(amplitudes: Array) -> Array:
        """A column each of B, Z and Y.

        Each block's probe is its own S times `amplitudes`, which keeps it out of the combinations
        that the streams' levels absorb, such as the sum of a set of bins.
        """
        probe, conditional = np.zeros(len(chosen)), np.zeros(model.size)
        for own in positions:
            inside = np.isin(chosen, own)
            probe[inside] = inverse.weigh(embedded(amplitudes * inside))[chosen[inside]]
        inverse.solve(embedded(probe), conditional)
        return np.array([probe, conditional[chosen], solved(system, probe)])

    def diagonalised(found: Sequence[Array]) -> tuple[Array, Array]:
        """Combinations of the probes with B'Z = 1 and B'Y diagonal; and that diagonal."""
        b, z, y = both = np.stack(found, axis=2)
        values, turn = np.linalg.eigh(comm.sum(b.T @ z))
        kept = values > _INDEPENDENT * max(values[-1], 0.0)
        whitening = turn[:, kept] / np.sqrt(values[kept])
        inflations, turn = np.linalg.eigh(whitening.T @ comm.sum(b.T @ y) @ whitening)
        return both @ (whitening @ turn), inflations

    found = [columns(_drawn(model, n)[chosen] * np.sqrt(diagonal[chosen])) for n in range(_PROBES)]
    (b, z, y), inflations = diagonalised(found)
    if len(inflations) == _PROBES:
        (b, z, y), inflations = diagonalised([*found, columns(y[:, -1] / inflations[-1])])
    if inflations.max(initial=0.0) > _DOUBTFUL:
        # Shared noise, or another template, may be the cause as well, and those do no harm.
        known = comm.dot(b[:, -1], solved(without_sky(), b[:, -1]))
        _judge(model, embedded(b[:, -1] * y[:, -1]), inflations[-1] / known)
    result = np.full(model.size, np.inf)
    unprobed = np.maximum(diagonal[chosen] / model.copies()[chosen] - (z**2).sum(axis=1), 0.0)
    result[chosen] = unprobed + y**2 @ (1 / inflations)
    return result


def _drawn(model: LinearModel, number: int) -> Array:
    """Random amplitudes of the fitted blocks, which do not depend on the ranks. Collective."""
    amplitudes = np.zeros(model.size)
    for s, stream in enumerate(model.data.streams):
        own = model.positions(s, model.blocks.fitted)
        random = generator("amplitudes", number, stream.chunk.index, stream.detector)
        amplitudes[own] = random.standard_normal(len(own))
    return model.share(amplitudes)


def _judge(model: LinearModel, shares: Array, inflation: float) -> None:
    """Name the block that has most of the `shares` of the worst combination. Collective."""
    blocks, context, every = model.blocks.fitted, model.data.context, range(len(model.data.streams))
    totals = [sum(shares[model.span(s, block)].sum() for s in every) for block in blocks]
    name = blocks[np.argmax(context.comm.sum(np.array(totals, float)))].name
    if inflation > _DEGENERATE:
        raise InputError(
            f"template '{name}' is degenerate with the sky: it has the same value whenever a pixel "
            "is seen, so no map can be told from it; leave it out, or use method 'filterbin'"
        )
    if inflation > _DOUBTFUL:
        context.progress.warn(
            f"template '{name}' is nearly degenerate with the sky, which makes its error "
            f"{inflation**0.5:.0f} times larger; the map is poorly constrained where it looks like "
            "that template"
        )


def records(
    model: LinearModel, amplitudes: Array, variances: Array, blocks: Sequence[Block] | None = None
) -> tuple[Fitted, ...]:
    """The values and errors from all ranks, for some fitted `blocks` or all. Collective."""
    if not (blocks := model.blocks.fitted if blocks is None else blocks):
        return ()
    rows: list[tuple[Fitted, int | None]] = []
    for s, stream in enumerate(model.data.streams):
        for block in blocks:
            span = model.span(s, block)
            units = model.units[span.start - model.start : span.stop - model.start]
            values, errors = units * amplitudes[span], units * np.sqrt(variances[span])
            rows += rows_of(block, stream, values, errors)
    return merged(rows, model.data.context.comm)


def rows_of(
    block: Block, stream: Stream, values: Array, errors: Array
) -> Iterator[tuple[Fitted, int | None]]:
    """A stream's records of one block, each with its chunk's index unless it is shared."""
    chunk, (observation, detector) = stream.chunk, owner(block.scope, stream)
    times = float(chunk.start_time), float(chunk.start_time + chunk.seconds)
    for index, pair in enumerate(zip(values.tolist(), errors.tolist(), strict=True)):
        row = Fitted(block.name, detector, observation, *times, index, *pair)
        yield row, chunk.index if block.scope == "stream" else None


def merged(rows: Iterable[tuple[Fitted, int | None]], comm: Communicator) -> tuple[Fitted, ...]:
    """What `rows_of` has given on all ranks, in time order. Collective."""
    found: dict[tuple[object, ...], Fitted] = {}
    for row, chunk in rows:
        merge_rows(found, {(*row[:3], row.index, chunk): row})
    return in_time_order(comm.combine(found, merge_rows).values())


def merge_rows(
    rows: dict[tuple[object, ...], Fitted], more: dict[tuple[object, ...], Fitted]
) -> dict[tuple[object, ...], Fitted]:
    """Copies of a shared amplitude become one row, which spans the times of them all."""
    for key, row in more.items():
        old = rows.get(key, row)
        start, stop = min(old.start, row.start), max(old.stop, row.stop)
        observation = old.observation if old.observation == row.observation else None
        rows[key] = old._replace(observation=observation, start=start, stop=stop)
    return rows


def score(
    solved: LinearModel, amplitudes: Array, maps: Array, blocks: Sequence[Block], own_noise: bool
) -> tuple[Fitted, ...]:
    """The amplitudes of further `blocks` in the residuals of a solution. Collective.

    They are S^+ T' N^-1 (d - P m - F a), with the covariance S^+. The map has absorbed a part of
    any such signal and of the noise, so value / error errs on the side of finding nothing.
    """
    old = solved.blocks
    model = LinearModel(solved.data, solved.baselines, replace(old, fitted=(*old.fitted, *blocks)))
    a = np.zeros(model.size)
    a[: model.start] = amplitudes[: model.start]
    for s in range(len(model.data.streams)):
        a[model.positions(s, old.further)] = amplitudes[solved.positions(s, old.further)]
    gradient = model.sums()[1]
    model.add_gram(-a, gradient)
    model.subtract_map(maps, gradient)
    inverse = TemplateInverse(model, own_noise, ())
    inverse.solve(model.share(gradient), a)
    return records(model, a, conditional_variances(model, inverse), blocks)


def conditional_variances(model: LinearModel, inverse: TemplateInverse) -> Array:
    """The diagonal of S^+, which holds if the sky is known. It is infinite for an empty column."""
    diagonal = inverse.diagonal() / model.copies()
    return np.where(diagonal > 0, diagonal, np.inf)
