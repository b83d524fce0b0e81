"""The options of adding observation matrices, for the command and for Python."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpmap._core.settings import setting


@dataclass(frozen=True, kw_only=True)
class AddMatrixOptions:
    inputs: Sequence[str] = setting((), "the matrices' files, or the folders of runs", "INPUT")
    out: str | None = setting(None, "the file for the sum", "FILE")
    overwrite: bool = setting(False, "replace that file")
    rcond: float | None = setting(
        None, "cut pixels below this; by default the least of the parts'", "R", at_least=0, below=1
    )
