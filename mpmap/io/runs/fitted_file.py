"""The table of fitted amplitudes among a run's products. docs/formats.md gives the layout."""

import csv
import os
from collections.abc import Sequence

from mpmap._core.fitted import Fitted
from mpmap.io.atomic import atomic

NAME, VERSION = "fitted.csv", 1


def write_fitted(path: str | os.PathLike[str], rows: Sequence[Fitted]) -> None:
    with (
        atomic(path) as temporary,
        open(temporary, "w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        file.write(f"# format: mpmap fitted\n# version: {VERSION}\n")
        file.write(",".join(Fitted._fields) + "\n")
        csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
