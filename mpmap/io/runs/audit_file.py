"""The table of the audit's findings among a run's products. docs/formats.md gives the layout."""

import json
import os
from collections.abc import Sequence

from mpmap._core.finding import Finding
from mpmap.io.runs.tables import write_table

NAME, VERSION = "audit.csv", 1


def write_audit(path: str | os.PathLike[str], findings: Sequence[Finding]) -> None:
    """A name may hold any character, so lists of names are written as JSON."""
    rows = (
        [json.dumps(cell, ensure_ascii=False) if isinstance(cell, tuple) else cell for cell in row]
        for row in findings
    )
    write_table(path, "audit", VERSION, Finding._fields, rows)
