"""Whether what the solver leaves of a stream repeats: with the scan, the HWP, or the place.

Noise does not repeat, so each test compares the repeats with each other and needs no noise model.
They need many turns, so a few streams are read at length.
"""

import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from mpmap._core.arrays import Array
from mpmap.binning.data import BinnedData
from mpmap.estimators.audit.columns import WithinPixels
from mpmap.estimators.audit.comparison import CHANCE
from mpmap.estimators.audit.regression import FEWEST_SAMPLES
from mpmap.estimators.estimator import Solution
from mpmap.model.sight import Sight, SolvedSky
from mpmap.tod.streams import chunk_rows, middles, names_of
from mpmap.tod.sweeps import sweep_edges

_BUDGET, _LEAST_SHARE = 1 << 18, 1 / 256  # samples of all streams that are read, and their share
_LONGEST = 1 << 16  # samples of one stream
_BINS = 128  # of a phase
_SCAN_HARMONICS, _HWP_HARMONICS = 16, 8
_FEWEST_PERIODS, _SCAN_STRETCHES = 3, 6
_HWP_STRETCHES, _FEWEST_TURNS = 16, 4  # of the plate in each stretch
_LEAKED = 1e-4  # of the strongest harmonic's power, which gaps can spread to the others
_SMALLEST_JITTER = 0.1  # of a sweep: turns that scatter by more belong to no regular scan
_INDEPENDENT = 3  # of an observation's streams, of which some may look through one horn
_VISIT = 8  # crossings of a pixel within which returns to it count as one visit
_REPEATED = 0.02  # of the power of the slopes in pixels: the most that finer structure repeats
_LOST = 0.03  # of the map's own power at a harmonic of the scan: it may have lost so much
# All of a binned map may be stripes. The residuals then repeat with just the map's own power, give
# or take their scatter, so pickup must exceed that by a margin.
_STRIPED = 2.0


class Repeat(NamedTuple):
    """One test of one stream, or the mean over an observation's."""

    surprise: float
    """Minus the logarithm of the chance, summed over `terms` independent parts."""
    terms: float
    power: float
    """The mean square of what repeats, minus what structure within pixels could give."""
    steady: float = 1.0
    """The share of that power whose phase holds throughout the stream."""


Test = tuple[str, int]
"""("scan", 0) for I and ("scan", 1) for Q and U; ("hwp", harmonic); or ("unexplained", 0)."""


class Made(NamedTuple):
    """What the tests must know of how the map was made."""

    is_white: bool
    """Whether the noise model fits. If not, drifts would fail a plain null test."""
    is_binned: bool
    is_frozen: bool
    """Whether the map is flattened under shared modes. Those take up a gradient and a curvature of
    the atmosphere, which repeat with the scan if it hardly moves."""


def significant_repeats(
    data: BinnedData, solution: Solution, sky: SolvedSky, made: Made
) -> dict[Test, dict[str, Repeat]]:
    """The signals that repeat, by test and observation. Every rank gets the same. Collective."""
    comm, streams = data.context.comm, data.streams
    samples = comm.total(sum(min(stream.chunk.samples, _LONGEST) for stream in streams))
    count = comm.total(len(streams)) * min(max(_BUDGET / samples, _LEAST_SHARE), 1.0)
    draws = [zlib.crc32(ascii(name).encode()) for name in names_of(streams)]
    last = comm.lowest(draws, max(round(count), 1))[-1]
    # Only a destriper has its noise at hand; the other methods' drifts stay in the residuals.
    noise = solution.noise() if solution.amplitudes and solution.noise else None
    removed = solution.templates, noise
    made = made._replace(is_white=made.is_white and noise is not None)
    found: dict[tuple[Test, str], Array] = defaultdict(lambda: np.zeros(5))
    with comm.together():
        for rows in chunk_rows(streams).values():
            chosen = [s for s in rows if draws[s] <= last]
            for block in middles(streams, chosen, _LONGEST):
                seen = Sight(sky, stream := streams[block.stream], block)
                if np.count_nonzero(good := seen.located.good) < FEWEST_SAMPLES:
                    continue
                with np.errstate(invalid="ignore", over="ignore"):  # gaps may hold anything
                    left = seen.located.signal - seen.scanned
                    parts = (left - (part(block) if part else 0.0) for part in removed)
                    slow, white = (np.where(good, x - x[good].mean(), 0.0) for x in parts)
                for test, repeat in _tests(seen, slow, white, made):
                    found[test, stream.chunk.observation] += 1.0, *repeat
    totals = comm.combine(dict(found), lambda a, b: a | b | {k: a[k] + b[k] for k in a.keys() & b})
    by_test: dict[Test, dict[str, Repeat]] = defaultdict(dict)
    for (test, observation), (number, *sums) in sorted(totals.items()):
        # Detectors may share their drifts, so they count as one, or as a few if those are gone.
        apart = min(number, _INDEPENDENT) if test[0] == "unexplained" else 1
        by_test[test][observation] = Repeat(
            *(np.multiply(sums, [apart, apart, 1, 1]) / number).tolist()
        )
    chosen_ones = {test: _significant(each, len(totals)) for test, each in by_test.items()}
    return {test: each for test, each in chosen_ones.items() if each}


def _significant(each: dict[str, Repeat], tests: int) -> dict[str, Repeat]:
    """The observations that are so by themselves, or else all if together they are."""

    def is_beyond(*some: Repeat) -> bool:
        surprise, terms = np.sum(some, axis=0)[:2]
        return bool(surprise > special.gammainccinv(terms, CHANCE / tests))

    alone = {name: one for name, one in each.items() if is_beyond(one)}
    if alone:  # the worst need not be the most significant
        least = min(one.power for one in alone.values())
        return alone | {name: one for name, one in each.items() if one.power > least > 0}
    return each if is_beyond(*each.values()) else {}


def _tests(seen: Sight, slow: Array, left: Array, made: Made) -> Iterator[tuple[Test, Repeat]]:
    """The tests of one stream. The residuals `left` are without the offsets, and `slow` keep them.

    Offsets can take up pickup that still harms the map, so only the null test does without them.
    """
    good, hwp, within = seen.located.good, seen.block.samples.hwp_angle, WithinPixels.of(seen)
    hwp = None if hwp is None else np.where(np.isfinite(hwp), hwp, 0.0)
    found: list[tuple[Test, Repeat]] = []
    path, lost = _path(seen), _STRIPED if made.is_binned else _LOST
    if (turns := _turns(path, seen.block.flags)) is not None:
        both = np.array([slow - within.missed, np.where(good, seen.scanned, 0.0)])
        harmless = _polynomials(path, good) if made.is_frozen else ()
        found.append((("scan", 0), _with_the_scan(both, good, turns, lost, harmless)))
        if hwp is not None:
            both[1] = np.where(good, seen.polarised.real, 0.0)
            pair = [
                _with_the_scan(2 * both * f(4 * hwp), good, turns, lost) for f in (np.cos, np.sin)
            ]
            surprise, terms, power, _ = np.sum(pair, axis=0)
            found.append((("scan", 1), Repeat(surprise, terms, power / 2)))
    if hwp is not None:
        found += _with_the_plate(left - within.missed, slow - within.missed, good, hwp)
    if made.is_white:  # the map has taken up the mean of what it missed, so that must stay in
        found.append((("unexplained", 0), _with_the_place(seen, left)))
    for test, one in found:
        yield test, one._replace(power=one.power - _REPEATED * within.power)


def _path(seen: Sight) -> Array:
    """The azimuth, or else the place along the direction in which the stream moves most."""
    if (azimuth := seen.block.samples.azimuth) is not None:
        return azimuth
    moves = seen.central_difference(seen.directions)
    fastest = np.linalg.eigh(moves @ moves.T)[1][:, -1]
    return fastest * np.sign(fastest[np.abs(fastest).argmax()]) @ seen.directions


def _polynomials(path: Array, good: Array) -> tuple[Array, Array]:
    """Of degrees 1 and 2 in the `path`."""
    line, known = np.zeros(len(path)), good & np.isfinite(path)
    line[known] = np.unwrap(path[known])
    line[known] -= line[known].mean()
    return line, line**2


def _turns(path: Array, flags: Array | None) -> Array | None:
    """The samples at which the scan starts each of its periods, if it goes back and forth."""
    turns = sweep_edges(path, flags)[1:-1:2]
    if len(periods := np.diff(turns)) < _FEWEST_PERIODS:
        return None
    is_regular = np.median(np.abs(periods / np.median(periods) - 1)) < _SMALLEST_JITTER
    return turns if is_regular and np.median(periods) > 2 * _SCAN_HARMONICS else None


def _detrended(values: Array, good: Array, edges: Array) -> tuple[Array, Array]:
    """The samples between `edges`, and what turns each stretch's sum into an rms amplitude.

    A line through the stretches' means is taken out, since a drift would repeat too.
    """
    span, starts = slice(edges[0], edges[-1]), edges[:-1] - edges[0]
    counts = np.maximum(np.add.reduceat(good[span], starts, dtype=float), 1.0)
    means = np.add.reduceat(values[span], starts) / counts
    drift = np.interp(np.arange(edges[0], edges[-1]), edges[:-1] + np.diff(edges) / 2, means)
    return good[span] * (values[span] - drift), np.sqrt(2) / counts[:, None]


def _harmonics(values: Array, good: Array, phases: Array, edges: Array) -> Array:
    """(stretches between `edges`, harmonics): amplitudes, from bins of `phases` in cycles."""
    (samples, scales), lengths = _detrended(values, good, edges), np.diff(edges)
    bins = (phases * _BINS).astype(np.int64) % _BINS + np.repeat(
        _BINS * np.arange(len(lengths)), lengths
    )
    sums = np.bincount(bins, samples, _BINS * len(lengths))
    return np.fft.rfft(sums.reshape(-1, _BINS)) * scales


def _half_harmonics(signals: Sequence[Array], good: Array, angle: Array, edges: Array) -> Array:
    """Likewise for several `signals`, at each multiple of half the plate's `angle`, without bins.

    If a turn lasts a whole number of samples, rounding to bins repeats with the plate. That would
    move a strong drift to the harmonics.
    """
    samples, scales = zip(*(_detrended(values, good, edges) for values in signals), strict=True)
    turned, step, sums = np.array(samples, complex), np.exp(-0.5j * angle), []
    for _ in range(2 * _HWP_HARMONICS + 2):
        sums.append(np.add.reduceat(turned, edges[:-1], axis=1))
        turned *= step
    return np.stack(sums, axis=2) * scales[0]


def _with_the_scan(
    both: Array, good: Array, turns: Array, lost: float, harmless: Sequence[Array] = ()
) -> Repeat:
    """Fisher's F test of each harmonic's mean over the stream, against its scatter.

    `both` are the residuals and the scanned map, of whose power the share `lost` may be false.
    Any multiples of the `harmless` signals are left out.
    """
    phases = np.interp(np.arange(turns[0], turns[-1]), turns, np.arange(len(turns)))
    found, sky, *shapes = (
        _harmonics(x, good, phases, turns)[:, 1 : _SCAN_HARMONICS + 1] for x in (*both, *harmless)
    )
    if shapes:  # their amplitudes are real, so the fit takes real and imaginary parts side by side
        basis = np.linalg.qr(np.mean(shapes, axis=1).view(float).T)[0]
        found = found - (found.view(float) @ basis @ basis.T).view(complex)
    # A slow atmosphere repeats for a few periods, so whole stretches of them must agree.
    count = min(len(found), _SCAN_STRETCHES)
    found = np.array([stretch.mean(axis=0) for stretch in np.array_split(found, count)])
    steady, scatter = np.abs(found.mean(axis=0)) ** 2, found.var(axis=0) + 1e-300
    surprise = (count - 1) * np.log1p(steady / scatter)
    power = steady - scatter / (count - 1) - lost * np.mean(np.abs(sky) ** 2, axis=0)
    return Repeat(surprise.sum(), len(steady), np.maximum(power, 0.0).sum())


def _running_mean(values: Array, good: Array, width: int) -> Array:
    """The mean of the `good` values among about so many around each sample."""
    sums = np.cumsum(np.pad([values * good, good], [(0, 0), (width // 2 + 1, width)]), axis=1)
    total, count = (sums[:, width:] - sums[:, :-width])[:, : len(values)]
    return total / np.maximum(count, 1.0)


def _with_the_plate(
    left: Array, slow: Array, good: Array, angle: Array
) -> Iterator[tuple[Test, Repeat]]:
    """The power at each harmonic, whose phase may drift, against that halfway to its neighbours.

    The steps between offsets put lines of their own into `left`, so `slow` must have a line too.
    """
    angle = np.unwrap(angle)
    turns = abs(angle[-1] - angle[0]) / (2 * np.pi)
    if turns < _HWP_STRETCHES * _FEWEST_TURNS:
        return
    edges = np.linspace(0, len(good), _HWP_STRETCHES + 1).astype(np.int64)
    # A mean over two turns follows the drifts, and holds none of these frequencies.
    slow = slow - _running_mean(slow, good, max(round(2 * len(good) / turns), 1))
    found = _half_harmonics((left, slow), good, angle, edges)
    power = np.mean(np.abs(found) ** 2, axis=1) + 1e-300
    leaked = _LEAKED * power[:, 2 : 2 * _HWP_HARMONICS + 1 : 2].max(axis=1)
    # Harmonics beyond the Nyquist frequency alias, and may land on those of lower order.
    for n in range(1, min(max(int(len(good) / turns / 2), 4), _HWP_HARMONICS) + 1):
        line = power[:, 2 * n]
        beside = np.maximum(power[:, [2 * n - 1, 2 * n + 1]].mean(axis=1), leaked)
        chance = special.fdtrc(2 * _HWP_STRETCHES, 4 * _HWP_STRETCHES, min(line / beside))
        steady = abs(found[0, :, 2 * n].mean()) ** 2 / line[0]
        yield ("hwp", n), Repeat(-np.log(max(chance, 1e-300)), 1, line[0] - beside[0], steady)


def _with_the_place(seen: Sight, left: Array) -> Repeat:
    """The plain null test: the products of the residuals of separate visits to each pixel."""
    samples = np.flatnonzero(seen.located.good)
    rows = seen.located.rows[samples].astype(np.int64)
    runs = np.flatnonzero(np.diff(rows, prepend=-1))
    both = np.array([np.add.reduceat(left[samples], runs), np.diff(runs, append=len(rows))])
    order = np.argsort(rows[runs], kind="stable")
    pixels, times, both = rows[runs][order], samples[runs][order], both[:, order]
    is_first = np.diff(pixels, prepend=-1) != 0
    is_later = np.diff(times, prepend=0) > _VISIT * len(rows) / len(runs)
    visits = np.add.reduceat(both, starts := np.flatnonzero(is_first | is_later), axis=1)
    firsts = np.flatnonzero(is_first[starts])
    products, pairs = np.add.reduceat(visits, firsts, axis=1) ** 2 - np.add.reduceat(
        visits**2, firsts, axis=1
    )
    deviate = products.sum() / max(float(np.linalg.norm(products)), 1e-300)
    return Repeat(-special.log_ndtr(-deviate), 1, products.sum() / max(pairs.sum(), 1.0))
