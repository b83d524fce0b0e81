"""What the FITS files of all pixelisations share: headers, and the description of a file.

Headers are astropy's. Its import takes as long as writing small maps, so one in which every card
is a number or a plain word is written without it.
"""

import itertools
import math
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from mpmap._core.arrays import Array
from mpmap.errors import InputError

BLOCK = 2880  # bytes, to which FITS pads every header and table
_ESCAPED = "TEXTESC"  # the card which says that a header's text holds Python's backslash escapes
# FITS drops a final space and takes a final & for a continuation. Astropy misreads a quote before
# a slash or another quote, cuts a doubled one between cards, and takes "name: 1" for a record.
_FRAGILE = re.compile(r"[ &]\Z|'(?= */|')|:(?= *[-+.\d]+([deDE][-+]?\d+)? *\Z)")
_ONE_CARD = 24  # characters that fit on any card, even if all are quotes

Cards = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Column:
    """One map. Its name, unit and type must be the same on every rank, even one with no pixels."""

    name: str
    unit: str
    values: Array
    """(len(pixels)) float64 or int64."""

    @property
    def is_integer(self) -> bool:
        return self.values.dtype.kind in "biu"


@dataclass(frozen=True)
class Layout:
    """How a file is ordered, where its pixelisation leaves a choice. `polconv` only labels."""

    nest: bool = True
    partial: bool = False
    polconv: str = "COSMO"
    single: bool = False
    """Whether real numbers are stored in single precision."""

    def stored(self, column: Column) -> str:
        """The type of the column's values in a file."""
        return ">i8" if column.is_integer else ">f4" if self.single else ">f8"


@dataclass(frozen=True, eq=False)
class FileSpec:
    """Where a pixelisation puts values in a file, which has `total` places for pixels."""

    places: Array
    """The position in the file of each of this rank's pixels."""
    total: int
    header: Callable[[int], bytes]
    """All that comes before the data, given the number of places that are stored."""
    blank: float
    """What stands for no value among real numbers. Among integers it is 0."""
    listed: bool = False
    """Whether only the places with a pixel are stored, each after its number."""
    planes: bool = False
    """Whether the columns come one after another, and not side by side."""


def header_bytes(cards: Cards, further: Cards | None = None) -> bytes:
    """A header of numbers, booleans and text, with None left out.

    FITS allows only printable ASCII, so other text gets backslash escapes, which `read_header`
    undoes. `further` cards may not replace any of `cards`.
    """
    cards = dict(cards)
    for key, value in (further or {}).items():
        reserved = key.upper() in (*cards, "END", "CONTINUE", "HIERARCH", _ESCAPED)
        if reserved or not re.fullmatch("[A-Za-z0-9_-]{1,8}", key):
            raise InputError(f"'{key}' cannot be the name of a further FITS card")
        cards[key.upper()] = value
    stored = [(key, _storable(value)) for key, value in cards.items() if value is not None]
    lines = list(itertools.starmap(_plain_card, stored))
    if all(lines):
        text = "".join(line.ljust(80) for line in [*lines, "END"])
        return text.ljust(len(text) + -len(text) % BLOCK).encode("ascii")

    from astropy.io import fits

    header = fits.Header(stored)
    if any("\\" in str(value) for value in header.values()):
        header[_ESCAPED] = True
    if any(len(card.image) > card.length for card in header.cards):
        header["LONGSTRN"] = "OGIP 1.0"
    return header.tostring().encode("ascii")


def _plain_card(key: str, value: Any) -> str:
    """A card in the fixed format of FITS; empty if it needs astropy."""
    if key in ("COMMENT", "HISTORY") or len(key) > 8:
        return ""
    if isinstance(value, str):
        return f"{key:8}= '{value:8}'" if re.fullmatch(r"[\w .^()+-]{1,68}", value) else ""
    text = "FT"[value] if isinstance(value, bool) else str(value).upper()
    return f"{key:8}= {text:>20}" if len(text) <= 20 else ""


def _storable(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, int | float) and abs(value) < (2**64 if type(value) is int else math.inf):
        return value
    text = _FRAGILE.sub(
        lambda match: f"\\x{ord(match[0]):02x}", str(value).encode("unicode_escape").decode()
    )
    return text if len(text) <= _ONE_CARD else text.replace("'", "\\x27")


def read_header(file: IO[bytes]) -> Cards:
    """The cards of the header at which `file` stands. It is left at the data."""
    from astropy.io import fits

    cards = {}
    with warnings.catch_warnings(action="ignore"):  # of cards that are not quite standard
        try:
            header = fits.Header.fromfile(file)
        except (ValueError, OSError) as error:
            if type(error) not in (ValueError, OSError) or getattr(error, "errno", None):
                raise
            raise InputError("it is truncated") from None
        for card in header.cards:
            try:
                card.verify("silentfix+ignore")
                value = card.rawvalue if card.field_specifier else card.value
            except (fits.VerifyError, ValueError):
                continue
            if isinstance(value, str | int | float):
                cards[card.rawkeyword.upper()] = value
    if cards.get(_ESCAPED) is True:
        texts = {k: v.encode("ascii", "replace") for k, v in cards.items() if isinstance(v, str)}
        cards |= {k: v.decode("unicode_escape", "replace") for k, v in texts.items()}
    return cards


def word(cards: Cards, key: str) -> str:
    """A card's value in capitals; empty if there is none."""
    return str(cards.get(key, "")).strip().upper()


def whole_number(cards: Cards, key: str, least: int = 0) -> int:
    value = cards.get(key, "missing")
    try:
        if not isinstance(value, bool) and float(value).is_integer() and float(value) >= least:
            return int(float(value))
    except ValueError:
        pass
    raise InputError(f"its {key} must be a whole number, and is {value}")


def frame_of(name: str) -> str | None:
    """C, E or G from the many ways in which files name a frame; None if it is not known."""
    if name in ("", "UNKNOWN", "UNDEFINED", "NONE", "N/A"):
        return None
    for frame, pattern in (
        ("C", r"[CQ]|(EQU|CEL|ICR|FK5|RA.?DEC).*|J?2000(\.0*)?"),
        ("E", "E|ECL.*"),
        ("G", "G|GAL.*"),
    ):
        if re.fullmatch(pattern, name):
            return frame
    raise InputError(f"its COORDSYS '{name}' is none of C, E and G")
