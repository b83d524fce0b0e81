"""The names of splits as users type them, and users' text as a part of a file's name."""

import zlib
from urllib.parse import quote

from mpmap.errors import InputError, suggestion

SPLITS = ("halves", "odd-even", "detectors", "direction")
_LONGEST_STEM = 180  # characters, which leave room for the rest within a file system's 255


def split_name(typed: str) -> str:
    """One of `SPLITS` in any letter case, or "by:COLUMN" with the column as it is spelt."""
    kind, colon, column = (part.strip() for part in typed.partition(":"))
    if kind.lower() == "by" and column:
        return f"by:{column}"
    if kind.lower() in SPLITS and not colon:
        return kind.lower()
    choices = ["by:COLUMN"] if kind.lower().startswith("by") else [*SPLITS, "by:COLUMN"]
    raise InputError(f"option 'split' cannot be {typed!r}; {suggestion(kind.lower(), choices)}")


def file_stem(text: str) -> str:
    """`text` in letters, digits and "_.-~", with any other character escaped as in a URL."""
    stem = quote(text, safe="", errors="backslashreplace")
    if len(stem) > _LONGEST_STEM:
        return f"{stem[: _LONGEST_STEM - 9]}~{zlib.crc32(stem.encode()):08x}"
    return stem


def split_stem(name: str) -> str:
    """What stands for a part of a split in the names of files: "by-pwv-1" for "by:pwv-1"."""
    return file_stem(f"by-{name[3:]}" if name.startswith("by:") else name)


def band_folder(band: str) -> str:
    """The name of the folder, within a run's, that holds one band's maps."""
    return f"band={file_stem(band)}"
