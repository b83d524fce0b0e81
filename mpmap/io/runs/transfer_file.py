"""transfer.json: a run's response to the sky, by multipole."""

from pathlib import Path

import numpy as np

from mpmap.errors import InputError
from mpmap.io.runs.record import read_json, write_json
from mpmap.pixels.transfer import TransferFunction

TRANSFER, VERSION = "transfer.json", 2
_TABLES = ("amplitude", "error", "power")


def write_transfer(path: Path, transfer: TransferFunction) -> None:
    """Without `mixing` the file has version 1, which earlier releases read."""
    content: dict[str, object] = {
        "version": 1,
        "skies": transfer.skies,
        "converged": transfer.converged,
    }
    if transfer.mixing is not None:
        content |= {"version": VERSION, "mixing": transfer.mixing}
    tables = {name: dict(getattr(transfer, name)) for name in _TABLES}
    write_json(path, {**content, "edges": transfer.edges, **tables})


def read_transfer(path: Path) -> TransferFunction:
    """Read the file `path`, or the one in that folder of a run."""
    path = path / TRANSFER if path.is_dir() else path
    content = read_json(path, VERSION, "amplitude", "a transfer function")
    try:
        edges, names = np.array(content["edges"], np.int64), list(content["amplitude"])
        amplitude, error, power = (
            {name: np.array(content[table][name], float) for name in names} for table in _TABLES
        )
        skies, converged = int(content["skies"]), bool(content["converged"])
        mixing = np.array(content["mixing"], float) if "mixing" in content else None
    except (KeyError, TypeError, ValueError, OverflowError) as problem:
        raise InputError(f"{path}: an entry is missing or malformed: {problem}") from None
    rows = [*amplitude.values(), *error.values(), *power.values()]
    rising = edges.ndim == 1 and len(edges) > 1 and edges[0] > 0 and (np.diff(edges) > 0).all()
    whole = all(row.shape == (edges.size - 1,) and np.isfinite(row).all() for row in rows)
    if not (rising and whole and names and set(names) <= {"I", "P"}):
        raise InputError(f"{path}: it needs rising edges, and a finite I or P for each band")
    if mixing is not None and not (
        "P" in names and mixing.shape == (2, 2, len(edges) - 1) and np.isfinite(mixing).all()
    ):
        raise InputError(f"{path}: its mixing needs P, and a finite 2 x 2 matrix for each band")
    return TransferFunction(edges, amplitude, error, power, skies, converged, mixing)
