"""The options of `mpmap coadd`, and those of `mpmap map` that make a season's parts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpmap._core.settings import setting
from mpmap.errors import InputError

_MOST_MAPS = 1000  # of one kind, which are all held in memory
_USUAL = ("observation", "wafer", "band", "detector")  # in the order in which they name a part


@dataclass(frozen=True, kw_only=True)
class CoaddOptions:
    where: Sequence[str] = setting(
        (), "add only the parts of an index that meet these, such as 'pwv < 2'", "CONDITION"
    )
    weight: Any = setting(
        None,
        "multiply each part's weight by this column of the index; in Python, also by a list",
        "COLUMN",
    )
    rcond: float | None = setting(
        None, "cut pixels of the sum below this; by default as the parts", "R", at_least=0, below=1
    )
    bundles: int = setting(
        0, "also map this many random sets of observations", "N", at_least=0, at_most=_MOST_MAPS
    )
    null: Sequence[str] = setting(
        (), "also map both sides of these columns' medians, and their difference", "COLUMN"
    )
    flips: int = setting(
        0, "also make this many noise maps by flipping signs", "N", at_least=0, at_most=_MOST_MAPS
    )
    seed: int = setting(0, "of the bundles and the flips", "N", at_least=0, below=2**63)

    def __post_init__(self) -> None:
        if self.bundles == 1:
            raise InputError("option 'bundles' must be 2 or more; one bundle is the whole map")


@dataclass(frozen=True, kw_only=True)
class EachOptions:
    each: Sequence[str] = setting(
        (),
        "make a map for each observation, or each value of a property such as wafer; with an "
        "index, and only those that the folder lacks",
        "COLUMN",
    )
    atomic: bool = setting(False, "also write those as the Simons Observatory's atomic maps")

    @property
    def columns(self) -> list[str]:
        """The names in `each`, in a fixed order. Those of `_USUAL` may be in any letter case."""
        typed = (name.strip() for text in self.each for name in text.split(","))
        names = {name.lower() if name.lower() in _USUAL else name for name in typed}
        return sorted(names, key=lambda n: (_USUAL.index(n) if n in _USUAL else len(_USUAL), n))

    def check_each(self, out: str | None) -> None:
        if "" in self.columns:
            raise InputError("option 'each' has an empty name; give observation, wafer or others")
        if self.atomic and ("observation" not in self.columns or out is None):
            raise InputError("option 'atomic' needs out, and each with 'observation'")
