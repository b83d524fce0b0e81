"""Datasets that are no part of mpmap's format, and may be meant as one that is."""

from collections.abc import Collection
from difflib import SequenceMatcher

import h5py

from mpmap.io.readers.native.layout import DATASETS

# Other programs' names for mpmap's datasets. An unknown name is compared with these too.
_ALSO_CALLED = {
    "signal": ("tod",),
    "theta": ("dec", "colatitude"),
    "phi": ("ra", "longitude"),
    "psi": ("pol_angle", "polang", "angle"),
    "flags": ("mask", "cuts", "bad"),
    "hwp_angle": ("hwp", "plate"),
    "efficiency": ("pol_eff", "pol_efficiency"),
    "azimuth": ("az",),
    "elevation": ("el", "alt"),
    "detectors": ("names", "dets"),
    "times": ("timestamps", "ctime"),
    "velocity": ("vel",),
}
_ALIKE = 0.6  # difflib's ratio, from which two names count as near


def unknown_datasets(file: h5py.File, asked_for: Collection[str | None]) -> tuple[str, ...]:
    """A warning for each dataset at the top of the file that is neither known nor `asked_for`."""
    absent = [name for name in DATASETS if name not in file]
    return tuple(
        f"the dataset {name!r} is not part of mpmap's format, and is ignored; {_hint(name, absent)}"
        for name in file
        if name not in (*DATASETS, *asked_for) and isinstance(file.get(name), h5py.Dataset)
    )


def _hint(name: str, absent: Collection[str]) -> str:
    def likeness(known: str) -> float:
        words = known, *_ALSO_CALLED.get(known, ())
        return max(SequenceMatcher(None, str(name).lower(), word).ratio() for word in words)

    nearest = max(absent, key=likeness, default=None)
    if nearest is not None and likeness(nearest) >= _ALIKE:
        return f"did you mean '{nearest}'?"
    return "keep data of your own in a group"
