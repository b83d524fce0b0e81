"""What the index says of a part."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mpmap.io.runs.index import COLUMNS, Cell, Row
from mpmap.parallel.communicator import Communicator
from mpmap.pipeline.season.sums import standard, sums_of
from mpmap.result import MapResult
from mpmap.tod.dataset import Dataset
from mpmap.tod.properties import property_at, property_names
from mpmap.tod.streams import read_blocks


def of_data(dataset: Dataset, comm: Communicator) -> Row:
    """The times, the azimuth, and each property that has one value for all streams. Collective."""
    streams, values = dataset.streams, dict[str, set[Cell]]()
    for stream in {(id(s.source), s.row): s for s in streams}.values():
        header = stream.source.header
        for name in property_names(header):
            if len(seen := values.setdefault(name, set())) < 2:
                seen.add(property_at(header, stream.row, name))
    values = comm.combine(values, lambda a, b: {n: {*a.get(n, ()), *b.get(n, ())} for n in a | b})
    single = {name: next(iter(seen)) for name, seen in values.items() if len(seen) == 1}
    chunks, names = [s.chunk for s in streams], {s.detector for s in streams}
    row: Row = {
        "observation": single.pop("observation", None),
        "start": comm.combine(min((c.start_time for c in chunks), default=math.inf), min),
        "stop": comm.combine(
            max((c.start_time + c.seconds for c in chunks), default=-math.inf), max
        ),
        "detectors": len(comm.combine(names, set.union)) // dataset.streams_a_hit,
    }
    with comm.together():
        azimuth = _mean_azimuth(dataset)
    if row["observation"] is not None and "azimuth" not in single:
        single["azimuth"] = comm.combine(azimuth, lambda a, b: b if a is None else a)
    return row | dict(_renamed(single))


def of_maps(skies: Sequence[MapResult]) -> Row:
    """The columns for a result or its bands. Weights are totals of P'WP, cut pixels included."""
    diagonal = np.sum([np.einsum("pii->i", sums_of(standard(sky)).weights) for sky in skies], 0)
    stokes = skies[0].stokes
    return {
        "hits": sum(int(sky.hits.sum()) for sky in skies),
        "pixels": max(len(sky.observed) for sky in skies),
        "weight": float(diagonal[0] if "I" in stokes else diagonal.sum()),
        "weight_qu": float(diagonal[-2:].mean()) if "Q" in stokes else None,
        "converged": int(skies[0].converged),
        "bands": ",".join(sky.labels.get("band", "") for sky in skies),
    }


def of_checks(warnings: Sequence[str], findings: Sequence[Any]) -> Row:
    """The columns of warnings and audit findings. Each is "" if there is nothing to tell."""
    return {
        "warnings": "\n".join(warnings),
        "audit": ",".join(sorted({finding.cause for finding in findings})),
        "findings": "\n".join(finding.text for finding in findings),
    }


def _mean_azimuth(dataset: Dataset) -> float | None:
    """The mean azimuth in degrees, over the first block of one stream."""
    if not dataset.streams or not dataset.streams[0].source.header.has_azimuth:
        return None
    block = next(read_blocks(dataset.streams, [0]))
    angles = np.asarray(block.samples.azimuth, float)
    mean = np.exp(1j * angles[np.isfinite(angles)]).sum()
    return round(math.degrees(np.angle(mean)) % 360, 6) if mean else None


def _renamed(properties: Row) -> Iterator[tuple[str, Cell]]:
    """SQLite's columns are the same in any letter case, and some names are the index's own."""
    taken = set(COLUMNS)
    for name, value in sorted(
        properties.items(), key=lambda item: (not item[0].islower(), item[0])
    ):
        while name.lower() in taken:
            name = f"data_{name}"
        taken.add(name.lower())
        if value is not None and name.isprintable():
            yield name, value
