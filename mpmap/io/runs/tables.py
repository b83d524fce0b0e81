"""Writing the CSV tables among a run's products."""

import csv
import os
from collections.abc import Iterable, Sequence

from mpmap.io.atomic import atomic


def write_table(
    path: str | os.PathLike[str],
    kind: str,
    version: int,
    columns: Sequence[str],
    rows: Iterable[Iterable[object]],
) -> None:
    """Two comment lines name the format and its version. Text is quoted, and numbers are not."""
    with (
        atomic(path) as temporary,
        open(temporary, "w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        file.write(f"# format: mpmap {kind}\n# version: {version}\n")
        file.write(",".join(columns) + "\n")
        csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
