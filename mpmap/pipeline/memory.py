"""What a rank's share of the data will take in memory, and refusing what cannot fit."""

import platform
from collections import Counter
from collections.abc import Iterable, Sequence

from mpmap._core.storage import budget
from mpmap.errors import InputError
from mpmap.model.baselines import BYTES_AN_OFFSET
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline.limits import free_space, system_limits
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.problem import blocks_of
from mpmap.tod.streams import Chunk

_GROUND_FUNCTIONS = 12  # four splines reach a sample, for each of I, Q and U
_BYTES_A_SAMPLE = {"ml": 12, "filter": 56}  # of the methods that work on the samples
BYTES_A_PIXEL = 225
"""At the peak, for each observed pixel of three components that a rank holds."""


def bytes_needed(
    chunks: Iterable[Chunk], options: MapOptions, samples_a_pixel: float, width: int = 3
) -> int:
    """For streams over these chunks, without the maps and the interpreter."""
    blocks, total = blocks_of(options), 0.0
    higher, linear = 0 if blocks.basis is None else blocks.basis.width, blocks.offsets.linear
    columns = higher + len(blocks.fitted) + bool(options.ground_bins) + options.airmass
    columns += _GROUND_FUNCTIONS * bool(options.ground)
    columns += 0 if options.poly_order is None else options.poly_order + 1
    columns += len(options.hwp_harmonics) * (8 if options.hwp_drift else 2)  # with four splines
    # A cell has a pixel and its responses, and until all data are read two or three totals.
    a_cell = (1 + linear) * (4 + 8 * width + 8 * (2 + linear))
    # The products of further columns are held twice while they are merged.
    a_cell += 2 * 8 * (width * columns + bool(columns))
    a_sample = _BYTES_A_SAMPLE.get(options.method, 0)
    if options.method == "ml":
        # The responses to any slopes, and the gains and coefficients of a chunk with modes.
        a_sample += 4 * max(width - 3, 0) + 16 * (options.prior == "correlated")
    for chunk in chunks if options.method not in ("bin", "filterbin") else ():
        offsets = chunk.samples / max(blocks.offsets.seconds * chunk.sample_rate, 1)
        cells = min(chunk.samples / samples_a_pixel + offsets, chunk.samples)
        total += cells * a_cell + offsets * BYTES_AN_OFFSET * (1 + higher)
        total += chunk.samples * a_sample
    return round(total)


def machine_memory() -> int:
    """What this job may use of its node's."""
    held = budget.usage().private  # a limit that is passed already is not in force
    return min(size for size in system_limits().values() if size > held)


def _capacity(ranks: int = 1) -> tuple[float, str]:
    """What each of so many `ranks` on a node could hold in memory and on disk, and in words."""
    limit = budget.present_limit()
    size = limit.size if limit and limit.is_given else machine_memory() / ranks
    disk = free_space(limit.scratch if limit else None) / ranks
    return size + disk, f"{size / 1e9:.3g} GB of memory and {disk / 1e9:.3g} GB free for scratch"


def neighbours(comm: Communicator) -> int:
    """The most ranks on one machine. Collective."""
    return max(comm.combine(Counter([platform.node()]), Counter.__add__).values())


def check_fits(chunks: Iterable[Chunk], options: MapOptions) -> None:
    """Refuse a share that would exceed its memory and its disk, even if it compressed perfectly."""
    needed, (present, words) = bytes_needed(chunks, options, float("inf")), _capacity()
    if needed > present:
        on_samples = options.method in _BYTES_A_SAMPLE
        advice = "use method 'destripe'" if on_samples else "lengthen the baseline"
        raise InputError(
            f"a rank would need at least {needed / 1e9:.3g} GB for method '{options.method}', and "
            f"it has {words}; use more ranks and nodes or a larger 'scratch', or {advice}"
        )


def check_choice(
    chunks: Sequence[Chunk],
    chosen: MapOptions,
    cheaper: Sequence[tuple[float, MapOptions]],
    samples_a_pixel: float,
    comm: Communicator,
) -> None:
    """Refuse what `auto` has `chosen` if it does not fit, and name options that do. Collective.

    A run never falls back by itself, since its map would then depend on the machine. The `cheaper`
    options each come with the noise that they leave, over the least.
    """
    room, words = comm.combine(_capacity(neighbours(comm)), min)

    def needed(options: MapOptions) -> float:
        return comm.combine(bytes_needed(chunks, options, samples_a_pixel), max)

    if (wanted := needed(chosen)) <= room:
        return
    advice = "use more nodes, or downsample"
    for noise, one in sorted(cheaper, key=lambda pair: pair[0]):
        if needed(one) <= room:
            advice = (
                f"use more nodes, or set method 'destripe', baseline {one.seconds:.3g} and basis "
                f"'{one.basis}', which fit and leave {noise:.2g} times the least noise"
            )
            break
    raise InputError(
        f"these data call for method '{chosen.method}' with baselines of {chosen.seconds:.3g} s, "
        f"which needs about {wanted / 1e9:.3g} GB on a rank that has {words}; {advice}"
    )
