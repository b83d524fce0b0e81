"""Spectra as a plain text table, which `numpy.loadtxt` also reads."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mpmap.analysis.spectra.bandpowers import NAMES, ODD_NAMES, Bins, Spectra
from mpmap.errors import InputError
from mpmap.io.atomic import atomic, reason

_FORMAT = "mpmap spectra"
_COLUMNS = {"1": ("first_l", "last_l", *NAMES), "2": ("first_l", "last_l", *NAMES, *ODD_NAMES)}
"""By version. A table without TB and EB is still written as version 1."""


def write_spectra(
    path: str | os.PathLike[str], spectra: Spectra, notes: Mapping[str, object] | None = None
) -> None:
    """Write or replace the table at `path`. `notes` go into its header, for people to read."""
    version = "1" if spectra.odd is None else "2"
    header = [
        ("format", _FORMAT),
        ("version", version),
        ("quantity", spectra.bins.quantity),
        ("map unit", spectra.unit),
        ("setup", spectra.setup),
        ("columns", " ".join(_COLUMNS[version])),
        *(notes or {}).items(),
    ]
    lines = [" ".join(f"# {key}: {value}".splitlines()).rstrip() for key, value in header]
    edges = spectra.bins.edges
    for first, end, values in zip(edges[:-1], edges[1:], spectra.rows.T, strict=True):
        lines.append(f"{first:5d} {end - 1:5d} " + " ".join(f"{v: .16e}" for v in values))
    with atomic(path) as temporary:
        temporary.write_text("\n".join(lines) + "\n", encoding="utf-8", errors="replace")


def read_spectra(path: str | os.PathLike[str]) -> Spectra:
    """The spectra that `write_spectra` or `mpmap spectra` wrote."""
    try:
        lines = Path(path).read_text(encoding="utf-8", errors="replace").splitlines()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {reason(error)}") from None
    header: dict[str, Any] = {}
    for line in lines:
        if line.startswith("#"):
            key, _, value = line[1:].partition(":")
            header.setdefault(key.strip(), value.strip())
    if header.get("format") != _FORMAT:
        raise InputError(f"{path}: not a table of spectra written by mpmap")
    if (columns := _COLUMNS.get(header.get("version", ""))) is None:
        raise InputError(f"{path}: has version {header.get('version')}; mpmap reads 1 and 2")
    try:
        rows = np.array([line.split() for line in lines if line.strip()[:1] not in "#"], float)
        if rows.shape[1:] != (len(columns),) or not np.isfinite(rows).all():
            raise ValueError(f"every row needs the finite numbers {' '.join(columns)}")
        if (rows[1:, 0] != rows[:-1, 1] + 1).any():
            raise ValueError("the bins do not follow one another")
        bins = Bins((*rows[:, 0], rows[-1, 1] + 1), header.get("quantity", ""))
    except ValueError as error:
        raise InputError(f"{path}: is damaged: {error}") from None
    spectra = Spectra(bins, rows[:, 2:].T, header.get("setup", ""), header.get("map unit", ""))
    return spectra.with_rows(spectra.values)
