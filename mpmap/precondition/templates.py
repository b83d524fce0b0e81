"""The preconditioner's term for templates and higher-order bases."""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from mpmap._core.arrays import Array, boundaries, joined
from mpmap.model.basis import Basis
from mpmap.model.block import Block, owner
from mpmap.model.linear_model import LinearModel
from mpmap.model.sharing import GroupMean
from mpmap.noise.bases import BasisPrior
from mpmap.precondition.drifting import DriftInverse
from mpmap.precondition.offset_inverse import for_independent_detectors

_UNDETERMINED = 1e-9  # of a combination's white weight: the offsets or other columns mimic the rest


class TemplateInverse:
    """V S^+ V', where V = (-K^-1 C; 1) moves the offsets to make up for a change of templates.

    C is F'WT, and S = T'WT - C' K^-1 C is the weight of the templates once the offsets are
    marginalised. S is kept for each stream's templates of one scope, and for each baseline's
    higher-order functions. Without it, templates that offsets can nearly mimic would converge
    slowly. Making it is collective.
    """

    def __init__(self, model: LinearModel, own_noise: bool, bases: Sequence[BasisPrior]) -> None:
        """K treats detectors as independent, with their `own_noise` or with all that they see."""
        self._model = model
        self._offset_inverse = for_independent_detectors(model.data, model.baselines, own_noise)
        self._blocks: list[tuple[Array, Array]] = []
        """Positions (n, m) in the vector, and the inverses (n, m, m) that act on them."""
        if model.blocks.basis is not None:
            self._add_basis(model.blocks.basis, bases)
        by_scope, drifting = defaultdict(list), model.blocks.drifting
        self._drift = drifting and DriftInverse(model, drifting.block)
        for block in model.blocks.templates:
            if not (drifting and block is drifting.block):
                by_scope[block.scope].append(block)
        for blocks in by_scope.values():
            self._add_templates(blocks)

    def add_to(self, residual: Array, out: Array) -> None:
        """Add to the offsets in `out`, and fill the rest. Collective."""
        model = self._model
        self.solve(model.share(self._without_offsets(residual)), out)
        moved = np.zeros(model.start)
        for product in model.with_offsets:
            product.add_to(out, moved)
        self._offset_inverse(moved, moved)
        out[: model.start] -= moved

    def solve(self, vector: Array, out: Array) -> None:
        """out = S^+ vector, in the places of the further blocks."""
        for positions, inverses in self._blocks:
            out[positions] = np.einsum("bij,bj->bi", inverses, vector[positions])
        if self._drift:
            self._drift.solve(vector, out)

    def weigh(self, amplitudes: Array) -> Array:
        """S amplitudes, in the places of the further blocks. Collective."""
        image = np.zeros_like(amplitudes)
        self._model.add_gram(amplitudes, image)
        return self._model.share(self._without_offsets(image))

    def diagonal(self) -> Array:
        """The diagonal of S^+, with zeros in the places of the offsets and of a drifting block."""
        found = np.zeros(self._model.size)
        for positions, inverses in self._blocks:
            found[positions] = np.einsum("bii->bi", inverses)
        return found

    def _without_offsets(self, vector: Array) -> Array:
        """V' vector, in the places of the further blocks."""
        reduced, smoothed = vector.copy(), -vector[: self._model.start]
        self._offset_inverse(smoothed, smoothed)
        for product in self._model.with_offsets:
            product.add_transposed_to(smoothed, reduced)
        return reduced

    def _add_templates(self, blocks: Sequence[Block]) -> None:
        """Add `blocks` of one scope. Streams that share amplitudes get their mean matrix."""
        model, scope = self._model, blocks[0].scope
        positions = [model.positions(s, blocks) for s in range(len(model.data.streams))]
        matrices = self._probe(positions)
        if scope != "stream":
            keys = [tuple(part or "" for part in owner(scope, s)) for s in model.data.streams]
            sizes = [pair.size for pair in matrices]
            mean = GroupMean(keys, sizes, model.data.context.comm)
            means = mean(joined(pair.ravel() for pair in matrices))
            for pair, (a, b) in zip(matrices, itertools.pairwise(boundaries(sizes)), strict=True):
                pair[...] = means[a:b].reshape(pair.shape)
        for size in sorted(set(map(len, positions))):
            alike = [s for s, own in enumerate(positions) if len(own) == size]
            gram, schur = np.array([matrices[s] for s in alike]).swapaxes(0, 1)
            places = np.array([positions[s] for s in alike])
            self._blocks.append((places, _pseudo_inverse(schur, gram)))

    def _probe(self, positions: Sequence[Array]) -> list[Array]:
        """(2, m, m) for each stream: T'WT and S, among the amplitudes at its `positions`.

        Streams are independent here, so one probe finds the same column for all of them.
        """
        sizes, every = np.array(list(map(len, positions)), int), joined(positions, np.int64)
        starts, widest = boundaries(sizes)[:-1], sizes.max(initial=0)
        found = np.zeros((2, len(every), widest))
        for j in range(widest):
            probe, image = np.zeros((2, self._model.size))
            probe[every[starts[sizes > j] + j]] = 1.0
            self._model.add_gram(probe, image)
            found[0, :, j], found[1, :, j] = image[every], self._without_offsets(image)[every]
        return [found[:, a : a + m, :m] for a, m in zip(starts, sizes, strict=True)]

    def _add_basis(self, basis: Basis, bases: Sequence[BasisPrior]) -> None:
        model, m = self._model, basis.width
        positions = joined(
            (model.positions(s, [basis]) for s in range(len(model.data.streams))), np.int64
        ).reshape(model.start, m)
        baseline = np.full(model.size, -1)
        baseline[positions[:, 0]] = np.arange(model.start)
        gram, cross = np.zeros((model.start, m, m)), np.zeros((model.start, m))
        for products, total in ((model.within, gram), (model.with_offsets, cross[:, None])):
            for product in products:
                if (own := baseline[product.columns] >= 0).any():
                    np.add.at(total, baseline[product.columns[own]], product.blocks[own])
        level = model.data.baseline_weights.copy()
        for s, prior in enumerate(bases):
            typical = prior.precision.real.mean(axis=0).diagonal()
            level[span := model.baselines.layout.span(s)] += typical[0]
            gram[span] += np.diag(typical[1:])
        cross /= np.sqrt(np.where(level > 0, level, 1.0))[:, None]
        schur = gram - cross[:, :, None] * cross[:, None]
        self._blocks.append((positions, _pseudo_inverse(schur, gram)))


def _pseudo_inverse(matrices: Array, scales: Array) -> Array:
    """The inverses, without directions that are negligible beside the diagonals of `scales`."""
    diagonal = np.einsum("bii->bi", scales)
    root = np.divide(1.0, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=diagonal > 0)
    values, vectors = np.linalg.eigh(root[:, :, None] * matrices * root[:, None])
    inverse = np.divide(1.0, values, out=np.zeros_like(values), where=values > _UNDETERMINED)
    vectors *= root[:, :, None]
    return (vectors * inverse[:, None]) @ vectors.swapaxes(1, 2)
