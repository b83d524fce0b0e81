"""What a rank's share of the data will take in memory, and refusing what cannot fit."""

import os
from collections.abc import Iterable

from mpmap.errors import InputError
from mpmap.model.functions import basis_width
from mpmap.options import MapOptions
from mpmap.tod.streams import Chunk

BYTES_A_PIXEL = 300
"""At the peak, for each observed pixel that a rank holds."""

_CELL, _OFFSET, _A_SAMPLE = 40, 150, {"ml": 12, "filter": 56}


def bytes_needed(chunks: Iterable[Chunk], options: MapOptions, samples_a_cell: float) -> int:
    """For streams over these chunks, without the maps and the interpreter."""
    total = 0.0
    for chunk in chunks if options.method != "bin" else ():
        offsets = chunk.samples / max(options.seconds * chunk.sample_rate, 1)
        cells = max(chunk.samples / samples_a_cell, offsets)
        functions = (
            basis_width(options) + bool(options.ground_bins) + 2 * len(options.hwp_harmonics)
        )
        functions += options.airmass
        functions += (options.basis == "linear") + (options.subpixel == "linear")
        total += cells * _CELL * (1 + functions) + offsets * _OFFSET * (1 + basis_width(options))
        total += chunk.samples * _A_SAMPLE.get(options.method, 0)
        if options.method == "ml":
            # Slopes, and the gains and coefficients of a chunk with modes.
            further = (options.subpixel == "linear") + 2 * (options.prior == "correlated")
            total += chunk.samples * 8 * further
    return round(total)


def machine_memory() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def check_fits(chunks: Iterable[Chunk], options: MapOptions) -> None:
    """Refuse a share that would exceed the machine's memory even if it compressed perfectly."""
    needed, present = bytes_needed(chunks, options, float("inf")), machine_memory()
    if needed > present:
        advice = (
            "use method 'destripe'"
            if options.method in ("ml", "filter")
            else "lengthen the baseline"
        )
        raise InputError(
            f"a rank would need at least {needed / 1e9:.3g} GB for method '{options.method}', and "
            f"this machine has {present / 1e9:.3g} GB; use more ranks and nodes, or {advice}"
        )
