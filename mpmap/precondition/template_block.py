"""The preconditioner's block for templates and richer bases."""

from collections.abc import Sequence

import numpy as np

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData
from mpmap.model.baselines import Baselines
from mpmap.model.compressed import Templates
from mpmap.model.functions import Template
from mpmap.model.prior import Operator
from mpmap.noise.bases import BasisPrior

_UNDETERMINED = 1e-9


class TemplateBlock:
    """V S^+ V', where V = (-K^-1 C; 1) moves the offsets to make up for a change of templates.

    C is F'WT, and S = T'WT - C' K^-1 C is kept for each stream's templates, and for each baseline's
    further functions. Without it, templates that offsets can nearly mimic would converge slowly.
    """

    def __init__(
        self,
        templates: Templates,
        offset_inverse: Operator,
        binned_data: BinnedData,
        baselines: Baselines,
        bases: Sequence[BasisPrior],
    ) -> None:
        self._templates, self._offset_inverse = templates, offset_inverse
        self._cross = [templates.with_offsets(template.name) for template in templates.families]
        self._blocks: list[tuple[Array, Array]] = []
        """Positions (n, m) in the vector, and the inverses (n, m, m) that act on them."""
        per_stream = [template for template in templates.families if template.name != "basis"]
        if len(per_stream) < len(templates.families):
            self._add_basis(templates.families[0], binned_data, baselines, bases)
        if per_stream and binned_data.streams:
            self._add_streams(per_stream)

    def add_to(self, residual: Array, out: Array) -> None:
        """Add to the offsets in `out`, and fill the rest."""
        start = self._templates.start
        reduced = self._less_offsets(residual)
        for positions, inverses in self._blocks:
            out[positions] = np.einsum("bij,bj->bi", inverses, reduced[positions])
        moved = np.zeros(start)
        for cross in self._cross:
            cross.add_to(out, moved)
        self._offset_inverse(moved, moved)
        out[:start] -= moved

    def _less_offsets(self, vector: Array) -> Array:
        """V' vector, in the templates' places."""
        reduced, smoothed = vector.copy(), -vector[: self._templates.start]
        self._offset_inverse(smoothed, smoothed)
        for cross in self._cross:
            cross.add_transposed_to(smoothed, reduced)
        return reduced

    def _add_streams(self, families: list[Template]) -> None:
        """Streams are independent, so one probe finds the same column of S for all of them."""
        positions = np.hstack(
            [f.bounds[:-1, None] + np.arange(np.diff(f.bounds)[0]) for f in families]
        )
        gram, schur = np.zeros((2, *positions.shape, positions.shape[1]))
        for j, column in enumerate(positions.T):
            probe, image = np.zeros((2, self._templates.size))
            probe[column] = 1.0
            self._templates.add_gram(probe, image)
            gram[:, j], schur[:, j] = image[positions], self._less_offsets(image)[positions]
        self._blocks.append((positions, _pseudo_inverse(schur, gram)))

    def _add_basis(
        self,
        template: Template,
        binned_data: BinnedData,
        baselines: Baselines,
        bases: Sequence[BasisPrior],
    ) -> None:
        m, start = template.width, self._templates.start
        positions = start + np.arange(start * m).reshape(start, m)
        gram, cross = np.zeros((start, m, m)), np.zeros((start, m))
        own, shared = self._templates.products["basis", "basis"], self._cross[0]
        np.add.at(gram, (own.rows - start) // m, own.blocks)
        np.add.at(cross, shared.rows, shared.blocks[:, 0])
        level = binned_data.baseline_weights.copy()
        for s, prior in enumerate(bases):
            typical, span = prior.precision.real.mean(axis=0).diagonal(), baselines.layout.span(s)
            level[span] += typical[0]
            gram[span] += np.diag(typical[1:])
        cross /= np.sqrt(np.where(level > 0, level, 1.0))[:, None]
        schur = gram - cross[:, :, None] * cross[:, None]
        self._blocks.append((positions, _pseudo_inverse(schur, gram)))


def _pseudo_inverse(matrices: Array, scales: Array) -> Array:
    """Without the directions that are negligible beside the diagonals of `scales`."""
    diagonal = np.einsum("bii->bi", scales)
    root = np.divide(1.0, np.sqrt(diagonal), out=np.zeros_like(diagonal), where=diagonal > 0)
    values, vectors = np.linalg.eigh(root[:, :, None] * matrices * root[:, None])
    inverse = np.divide(1.0, values, out=np.zeros_like(values), where=values > _UNDETERMINED)
    vectors *= root[:, :, None]
    return (vectors * inverse[:, None]) @ vectors.swapaxes(1, 2)
