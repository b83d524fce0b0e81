"""The coarse level's matrix S = Mc - Gc K^-1 Gc', built so that it is positive and cheap.

A sky costs the destriper in two ways. Its variation within a baseline cannot be absorbed at all.
Its change between baselines l apart costs k(l) times its square, where k is the kernel of K^-1.
So S is the Laplacian of a graph whose weighted links join coarse pixels, and needs no solve.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mpmap._core.arrays import Array
from mpmap._core.compiled import Doubles, Doubles2, Indices, Longs, OutDoubles2, OutDoubles3, kernel
from mpmap._core.seeds import generator
from mpmap.noise.sampling import Segments
from mpmap.parallel.chunks import ChunkGroups
from mpmap.precondition.offset_inverse import ChunkModes

_LAG_EDGES = np.array([0, 1, 2, 3, 5, 8, 13, 21, 35, 58, 95, 156, 257])
_LAGS = (_LAG_EDGES[:-1] + _LAG_EDGES[1:] - 1) // 2
_WEAKEST = 3e-3  # links of long lags that add up to less go to the diagonal instead
_DRAWS_A_PIXEL = 8
_BATCH = 1 << 18  # baselines whose links are multiplied out at a time

KERNEL_CYCLES = np.arange(1, _LAG_EDGES[-1]) / (2 * (_LAG_EDGES[-1] - 1))
Prior = Callable[[int], Array]
"""A stream's Ca^-1 at KERNEL_CYCLES, in units of the white weight. Equal ones are one array."""


@dataclass(frozen=True)
class CoarsePointing:
    """Gc: baseline b has the `values` from `starts[b]` to `starts[b + 1]`, in `pixels`."""

    starts: Array
    pixels: Array
    values: Array
    count: int
    """The number of coarse pixels."""
    weights: Array
    """The diagonal of F'WF."""


def _strengths(prior: Array) -> Array:
    """k on one side of zero, summed over each group of lags."""
    response = np.fft.irfft(np.concatenate([[1.0], 1 / (1 + prior)]))[: _LAG_EDGES[-1]]
    response[[0, -1]] /= 2
    return np.maximum(np.add.reduceat(response, _LAG_EDGES[:-1]), 0.0)


def _for_streams(prior: Prior, streams: int) -> Array:
    priors = [prior(s) for s in range(streams)]
    found = {key: _strengths(one) for key, one in {id(one): one for one in priors}.items()}
    return np.array([found[id(one)] for one in priors]).reshape(streams, len(_LAGS))


@kernel
def _tie(
    starts: Indices,
    pixels: Indices,
    values: Doubles,
    scale: Doubles,
    lags: Longs,
    strengths: Doubles,
    links: OutDoubles2,
) -> None:
    """Add one stream's links, each to one of its two places in the matrix."""
    n = len(scale)
    for k in range(len(lags)):
        # A long stream has so many weak links that some can stand for the others.
        stride = min(1 + 2 * k, 1 + n // 256)
        for b in range(0, n, stride):
            other = b + lags[k] if b + lags[k] < n else (b + lags[k]) % n
            strength = stride * strengths[k] * scale[b] * scale[other]
            for e in range(np.uint64(starts[b]), np.uint64(starts[b + 1])):
                row, pull = pixels[e], strength * values[e]
                for f in range(np.uint64(starts[other]), np.uint64(starts[other + 1])):
                    links[row, pixels[f]] += pull * values[f]


@kernel
def _to_laplacian(links: OutDoubles2) -> None:
    for i in range(len(links)):
        links[i, i] = 0.0
        for j in range(i):
            link = abs(links[i, j] + links[j, i])
            links[i, j] = links[j, i] = -link
            links[i, i] += link
            links[j, j] += link


def _scale(pointing: CoarsePointing) -> Array:
    weights = pointing.weights
    return np.divide(1.0, np.sqrt(weights), out=np.zeros_like(weights), where=weights > 0)


def _kept(strengths: Array) -> Array:
    return 2 * np.cumsum(strengths[:, ::-1], axis=1)[:, ::-1] > _WEAKEST


def independent_laplacian(
    pointing: CoarsePointing, layout: Segments, prior: Prior | None
) -> tuple[Array, Array]:
    """This rank's term of S, and for each stream the share of its weight that was left untied.

    Without a `prior`, only the links within baselines count.
    """
    nothing, scale = np.zeros_like(KERNEL_CYCLES), _scale(pointing)
    strengths = _for_streams(prior or (lambda _: nothing), len(layout.models))
    kept, links = _kept(strengths), np.zeros((pointing.count, pointing.count))
    for s in range(len(strengths)):
        span = layout.span(s)
        matrix = pointing.starts[span.start : span.stop + 1], pointing.pixels, pointing.values
        _tie(*matrix, scale[span], _LAGS[kept[s]], strengths[s, kept[s]], links)
    _to_laplacian(links)
    return links, 2 * (strengths * ~kept).sum(axis=1)


def sparse_laplacian(pointing: CoarsePointing, layout: Segments, prior: Prior) -> sparse.csr_array:
    """The term of `independent_laplacian`, with every link: small pixels have few."""
    entries = pointing.values, pointing.pixels.view(np.int32), pointing.starts.astype(np.int64)
    coarse = sparse.csr_array(entries, shape=(layout.size, pointing.count))
    strengths, scale = _for_streams(prior, len(layout.models)), _scale(pointing)
    strengths *= _kept(strengths)
    links = sparse.csr_array((pointing.count, pointing.count))
    for start in range(0, layout.size, _BATCH):
        rows = np.arange(start, min(start + _BATCH, layout.size))
        stream = np.searchsorted(layout.bounds, rows, "right") - 1
        first, n = layout.bounds[stream, None], np.diff(layout.bounds)[stream, None]
        used = np.flatnonzero(strengths.any(axis=0))
        others = first + (rows[:, None] - first + _LAGS[used]) % n
        pulls = strengths[:, used][stream] * scale[rows, None] * scale[others]
        entries = pulls.ravel(), others.ravel(), len(used) * np.arange(len(rows) + 1)
        ties = sparse.csr_array(entries, shape=(len(rows), layout.size))
        links += coarse[start : start + _BATCH].T @ (ties @ coarse)
    links = abs(links + links.T)
    return sparse.csr_array(sparse.diags_array(links.sum(axis=0)) - links)


@kernel
def _add_changes(
    starts: Indices,
    pixels: Indices,
    values: Doubles,
    weights: Doubles,
    earlier: Longs,
    later: Longs,
    strengths: Doubles,
    couplings: Doubles2,
    detector: int,
    laplacian: OutDoubles2,
    seen: OutDoubles3,
) -> None:
    """Add one detector's change of sky between pairs of baselines: squared, and to each mode."""
    for i in range(len(earlier)):
        ends = (earlier[i], 1.0), (later[i], -1.0)
        for b, sign in ends:
            for e in range(starts[b], starts[b + 1] if strengths[i] > 0 else 0):
                pull = strengths[i] * sign * values[e] / weights[b]
                for j in range(couplings.shape[1]):
                    seen[i, j, pixels[e]] += pull * couplings[detector, j]
                for other, other_sign in ends:
                    for f in range(starts[other], starts[other + 1]):
                        share = other_sign * values[f] / weights[other]
                        laplacian[pixels[e], pixels[f]] += pull * share


def correlated_laplacian(
    pointing: CoarsePointing,
    layout: Segments,
    prior: Prior,
    modes: Mapping[int, ChunkModes],
    groups: ChunkGroups,
    baselines: float,
) -> Array:
    """This rank's term of the links between baselines, when detectors share modes. Collective.

    Of the detectors' changes of sky between two times, the part that looks like a mode costs only
    what that mode's kernel says. The links then tie all detectors together, so they are found for
    a random sample of the `baselines` in all chunks.
    """
    own = _for_streams(prior, len(layout.models))
    laplacian = np.zeros((pointing.count, pointing.count))
    sums, draws = {}, {}
    for chunk, shared in modes.items():
        n = layout.length(shared.streams[0])
        draws[chunk] = _draw(chunk, n, _DRAWS_A_PIXEL * pointing.count / baselines)
        sums[chunk] = _changes(pointing, layout, own, shared, draws[chunk], laplacian)
    groups.sum(sums)
    for chunk, shared in modes.items():
        mine = groups.my_share(chunk)
        seen, gram = np.split(sums.pop(chunk)[mine], [pointing.count], axis=2)
        values, vectors = np.linalg.eigh(gram)
        live = values > 1e-9 * values.max(axis=1, keepdims=True, initial=0.0)
        root = np.divide(1.0, np.sqrt(np.abs(values)), out=np.zeros_like(values), where=live)
        whitened = (vectors * root[:, None]).swapaxes(1, 2) @ seen
        _, _, group, weight = draws[chunk]
        kernels = np.array([_strengths(one) for one in shared.prior_at(KERNEL_CYCLES)])
        cost = weight * kernels.reshape(-1, len(_LAGS)).T[group[mine]]
        amplitudes = np.sqrt(cost)[:, :, None] * vectors * root[:, None] @ whitened
        for sign, factor in ((-1, whitened), (1, amplitudes)):
            flat = factor.reshape(-1, pointing.count)
            laplacian += sign * (flat.T @ flat)
    return laplacian


def _draw(chunk: int, n: int, share: float) -> tuple[Array, Array, Array, float]:
    """Pairs of a chunk's baselines, the group of each lag, and how many each pair stands for."""
    random, groups = generator("links", chunk), len(_LAGS) - 1
    share = min(share, groups)
    count = int(share * n + random.random())
    earlier = ((np.arange(count) + random.random(count)) * n / max(count, 1)).astype(np.int64)
    group = 1 + (np.arange(count) + random.integers(groups)) % groups
    later = (earlier + random.integers(_LAG_EDGES[group], _LAG_EDGES[group + 1])) % n
    return earlier, later, group, groups / share


def _changes(
    pointing: CoarsePointing,
    layout: Segments,
    own: Array,
    modes: ChunkModes,
    draw: tuple[Array, Array, Array, float],
    laplacian: Array,
) -> Array:
    """(pairs, k, pixels + k): V' Omega times the changes, and V' Omega V; Omega is their cost."""
    earlier, later, group, weight = draw
    weights, couplings = layout.rows(pointing.weights, modes.streams), modes.couplings
    omega = weight * own[modes.streams][:, group] * np.sqrt(weights[:, earlier] * weights[:, later])
    seen = np.zeros((len(earlier), couplings.shape[1], pointing.count))
    for row, s in enumerate(modes.streams):
        matrix = pointing.starts[layout.bounds[s] :], pointing.pixels, pointing.values
        pairs = earlier, later, np.ascontiguousarray(omega[row])
        _add_changes(*matrix, weights[row], *pairs, couplings, row, laplacian, seen)
    gram = np.tensordot(omega, couplings[:, :, None] * couplings[:, None], (0, 0))
    return np.concatenate([seen, gram], axis=2)
