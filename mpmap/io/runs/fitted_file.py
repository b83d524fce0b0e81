"""The table of fitted amplitudes among a run's products. docs/formats.md gives the layout."""

import os
from collections.abc import Sequence

from mpmap._core.fitted import Fitted
from mpmap.io.runs.tables import write_table

NAME, VERSION = "fitted.csv", 1


def write_fitted(path: str | os.PathLike[str], rows: Sequence[Fitted]) -> None:
    write_table(path, "fitted", VERSION, Fitted._fields, rows)
