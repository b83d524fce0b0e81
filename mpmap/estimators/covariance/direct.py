"""G K^-1 G' as a sum over independent streams, each of which fills only the pixels that it sees."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy import sparse

from mpmap._core.arrays import Array
from mpmap._core.compiled import Doubles2, Longs, OutDoubles2, kernel
from mpmap.binning.products import Product
from mpmap.estimators.covariance.matrix import symmetrise
from mpmap.estimators.covariance.rows import MatrixRows
from mpmap.estimators.covariance.stream_inverse import BATCH, StreamInverse, missing_weight
from mpmap.estimators.destripe import Destriper

MOST_FLAGGED = 4096  # offsets of a stream that flags may touch; the time goes as the cube
_UNDETERMINED = 1e-12  # a template or slope with less of its white weight left is undetermined
_ROWS = 512
_TILE = 128  # rows of a block that stay in the first cache


def applies(destriper: Destriper) -> bool:
    """Whether the streams are independent, with few enough flags for this method. Collective."""
    data, baselines = destriper.binned_data, destriper.baselines
    blocks = destriper.model.blocks
    shared = any(block.scope != "stream" for block in blocks.templates)
    if destriper.groups is not None or blocks.basis is not None or shared:
        return False
    if blocks.offsets.prior == "none":
        return not blocks.offsets.linear
    flagged = (len(missing_weight(data, baselines, s)[0]) for s in range(len(data.streams)))
    return not data.context.comm.total(any(count > MOST_FLAGGED for count in flagged))


def elements(rows: MatrixRows, width: int) -> int:
    """How many numbers a rank holds at once."""
    slopes = (width - len(rows.stokes)) * len(rows.pixels)
    return (rows.size + slopes) ** 2 + (rows.size**2 + slopes**2) * bool(slopes)


def correlated_term(destriper: Destriper, rows: MatrixRows) -> Array:
    """This rank's term of -G K^-1 G', with any slopes marginalised. Collective.

    Only its symmetric part has meaning.
    """
    data, baselines = destriper.binned_data, destriper.baselines
    to_rows = _to_rows(rows, data.pixel_sums.data.shape)
    g_transposed, gram = _sparse_matrices(destriper)
    total = np.zeros((to_rows.shape[1],) * 2)
    for s in range(len(data.streams)):
        offsets, templates = destriper.model.spans(s)
        weights = data.baseline_weights[offsets]
        if not weights.any():
            continue
        seen = g_transposed[offsets] @ to_rows, g_transposed[templates] @ to_rows
        touched = np.flatnonzero(np.bincount(seen[0].indices))
        inverse = (
            _diagonal_inverse(weights)
            if baselines.offsets.prior == "none"
            else StreamInverse(data, baselines, s)
        )
        columns = sparse.hstack([seen[0][:, touched], gram[offsets][:, templates]])
        own = gram[templates][:, templates].toarray(), seen[1][:, touched].toarray()
        _subtract_stream(total, touched, sparse.csr_array(columns.T), inverse, *own)
        data.context.progress.update((s + 1) / len(data.streams))
    if len(total) == rows.size:
        return total
    comm = data.context.comm
    total = comm.sum(total)
    symmetrise(total)
    return _without_slopes(total, rows.size, comm.rank, comm.size)


def _subtract_stream(
    total: Array,
    touched: Array,
    g: sparse.csr_array,
    inverse: Callable[[Array], Array],
    template_gram: Array,
    template_sky: Array,
) -> None:
    """`g` has the offsets' rows of G for the `touched` rows of `total`, and then T'WF."""
    count = len(touched)

    def solved(start: int, stop: int) -> Array:
        return inverse(g[start:stop].T.toarray(order="C"))

    unknowns = np.zeros((0, count))
    if len(template_gram):
        batches = range(count, g.shape[0], BATCH)
        mimicked = np.hstack([g @ solved(start, start + BATCH) for start in batches])
        root = _inverse_root(template_gram - mimicked[count:], template_gram.diagonal())
        unknowns = root @ (template_sky - mimicked[:count].T)
    for start in range(0, count, BATCH):
        stop = min(start + BATCH, count)
        block = g[start:count] @ solved(start, stop)
        if len(unknowns):
            block += unknowns[:, start:].T @ unknowns[:, start:stop]
        _subtract_upper(block, touched[start:], total)


@kernel
def _subtract_upper(block: Doubles2, places: Longs, total: OutDoubles2) -> None:
    """The transpose of `block` starts on the diagonal. Beyond that square it counts twice."""
    length, width = block.shape
    for first in range(0, length, _TILE):
        for j in range(width):
            row = total[places[j]]
            for i in range(first, min(first + _TILE, length)):
                row[places[i]] -= block[i, j] * (1.0 if i < width else 2.0)


def _inverse_root(matrix: Array, scale: Array) -> Array:
    """R, where R'R is the inverse of `matrix` in the directions that the data determine."""
    root = np.divide(1.0, np.sqrt(scale), out=np.zeros_like(scale), where=scale > 0)
    values, vectors = np.linalg.eigh(root[:, None] * matrix * root)
    kept = values > _UNDETERMINED
    return (vectors[:, kept] / np.sqrt(values[kept])).T * root


def _diagonal_inverse(weights: Array) -> Callable[[Array], Array]:
    inverse = np.divide(1.0, weights, out=np.zeros_like(weights), where=weights > 0)
    return lambda columns: columns * inverse[:, None]


def _without_slopes(total: Array, size: int, rank: int, ranks: int) -> Array:
    """This rank's rows of the Schur complement. The slopes' white weight is the identity."""
    weight, cross = np.asfortranarray(total[size:, size:]), total[size:, :size]
    weight[np.diag_indices_from(weight)] += 1 + _UNDETERMINED
    factor = scipy.linalg.cho_factor(weight, overwrite_a=True, check_finite=False)
    out = np.zeros((size, size))
    for start in range(rank * _ROWS, size, ranks * _ROWS):
        span = slice(start, min(start + _ROWS, size))
        solved = scipy.linalg.cho_solve(factor, cross[:, span], check_finite=False)
        out[span] = total[span, :size] - solved.T @ cross
    return out


def _to_rows(rows: MatrixRows, shape: tuple[int, int]) -> sparse.csr_array:
    """From a flattened weighted map to the rows of the matrix, and then the slopes."""
    blocks = np.concatenate([rows.weighted_means, rows.slopes()], axis=1)
    targets = rows.places[:, None] + len(rows.pixels) * np.arange(blocks.shape[1])
    sources = shape[1] * rows.held[:, None] + np.arange(shape[1])
    where = [part.ravel() for part in np.broadcast_arrays(sources[:, None], targets[:, :, None])]
    size = shape[0] * shape[1], len(rows.pixels) * blocks.shape[1]
    return sparse.csr_array((blocks.ravel(), tuple(where)), size)


def _sparse_matrices(destriper: Destriper) -> tuple[sparse.csr_array, sparse.csr_array]:
    """G', and the templates' columns of F'WF, each with a row for every unknown."""
    data, size = destriper.binned_data, destriper.model.size
    width, shape = data.sky.width, (data.pixel_sums.data.size, size)
    g, gram = sparse.csr_array(shape), sparse.csr_array((size, size))
    cells = [
        Product(
            width * page.pixels,
            np.repeat(page.columns, np.diff(page.ends, prepend=0).astype(np.int64)),
            page.weights.reshape(-1, width, 1),
        )
        for pages in data.cells.parts
        for page in pages
    ]
    model = destriper.model
    for product in (*Product.merged(cells), *model.with_sky):
        g += product.as_sparse(shape)
    for product in (*model.with_offsets, *model.between):
        gram += product.as_sparse((size, size))
    gram += gram.T
    for product in model.within:
        gram += product.as_sparse((size, size))
    return sparse.csr_array(g.T), gram
