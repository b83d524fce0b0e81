"""HEALPix maps as FITS binary tables."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError
from mpmap.parallel.communicator import Communicator
from mpmap.pixels import fits
from mpmap.pixels.healpix.numbering import nested_to_ring

UNSEEN = -1.6375e30
_PRIMARY = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}


def write_table(
    nside: int,
    save: fits.Save,
    pixels: Array,
    columns: Sequence[fits.Column],
    layout: fits.Layout,
    cards: fits.Cards,
    comm: Communicator,
) -> None:
    """`Pixelisation.write`. No value is UNSEEN in float columns, and 0 in integer ones."""
    total = 12 * nside**2
    with comm.together():
        if pixels.min(initial=0) < 0 or pixels.max(initial=0) >= total:
            raise InputError(f"some pixels to be written do not exist at nside {nside}")
        places = pixels if layout.nest or not len(pixels) else nested_to_ring(nside, pixels)
        rows = fits.in_file_order(places, columns, UNSEEN)
    count = round(comm.total(len(rows))) if layout.partial else total
    ranges = fits.gathered(rows, comm)
    with comm.drained(ranges):
        if comm.rank == 0:
            table = fits.header_bytes(_cards(nside, columns, layout, count), cards)
            unseen = np.array(UNSEEN, ">f8").view(np.int64)
            blank = np.array([0 if column.is_integer else unseen for column in columns])
            body = _listed(ranges) if layout.partial else fits.filled(ranges, blank, total)
            save(chain([fits.header_bytes(_PRIMARY), table], body))


def _listed(ranges: Iterable[Array]) -> Iterator[memoryview]:
    for rows in map(fits.distinct, ranges):
        rows[:, 0] = rows[:, 0].astype(">i8").view(np.int64)
        yield rows.data


def _cards(
    nside: int, columns: Sequence[fits.Column], layout: fits.Layout, rows: int
) -> fits.Cards:
    fields = [fits.Column("PIXEL", "", np.empty(0, np.int64))] * layout.partial + list(columns)
    cards: dict[str, Any] = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2}
    cards |= {"NAXIS1": 8 * len(fields), "NAXIS2": rows}
    cards |= {"PCOUNT": 0, "GCOUNT": 1, "TFIELDS": len(fields)}
    for number, field in enumerate(fields, 1):
        cards[f"TTYPE{number}"] = field.name
        cards[f"TFORM{number}"] = "K" if field.is_integer else "D"
        cards[f"TUNIT{number}"] = field.unit or None
    cards |= {"PIXTYPE": "HEALPIX", "ORDERING": "NESTED" if layout.nest else "RING"}
    cards |= {"NSIDE": nside, "POLCCONV": layout.polconv}
    if layout.partial:
        cards |= {"INDXSCHM": "EXPLICIT", "OBJECT": "PARTIAL"}
    else:
        cards |= {"INDXSCHM": "IMPLICIT", "OBJECT": "FULLSKY", "FIRSTPIX": 0, "LASTPIX": rows - 1}
    return cards | {"BAD_DATA": UNSEEN}
