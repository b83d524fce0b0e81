"""Printing a benchmark's rows as Markdown, and keeping them as JSON with the machine's name."""

import json
import os
import platform
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

Row = Mapping[str, Any]


def _ticks() -> tuple[int, int]:
    """Those that a virtual machine's host has withheld, and those that it was asked for."""
    stat = Path("/proc/stat")
    words = stat.read_text().split()[1:9] if stat.exists() else "0" * 8
    user, nice, system, _, _, hard, soft, stolen = map(int, words)
    return stolen, user + nice + system + hard + soft + stolen


_AT_START = _ticks()


def stolen_share() -> float:
    """Of the processor time since this program began. Beyond a few percent, distrust its times."""
    stolen, asked = (now - then for now, then in zip(_ticks(), _AT_START, strict=True))
    return stolen / max(asked, 1)


def machine() -> dict[str, Any]:
    processor = platform.processor()
    if (info := Path("/proc/cpuinfo")).exists():
        names = (line for line in info.read_text().splitlines() if line.startswith("model name"))
        processor = next(names, f":{processor}").partition(":")[2].strip()
    sizes = {"cores": os.cpu_count(), "stolen": stolen_share()}
    return {"processor": processor, **sizes, "python": platform.python_version()}


def markdown(rows: Sequence[Row]) -> str:
    keys = list(dict.fromkeys(key for row in rows for key in row))
    lines = [
        keys,
        ["---"] * len(keys),
        *([_cell(row.get(key, "")) for key in keys] for row in rows),
    ]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.4g}"


def report(folder: Path, name: str, rows: Sequence[Row]) -> None:
    print(f"\n{name}\n\n{markdown(rows)}", flush=True)
    if stolen := stolen_share():
        print(f"\nThe host withheld {stolen:.1%} of the processor time.", flush=True)
    folder.mkdir(parents=True, exist_ok=True)
    content = {"machine": machine(), "rows": list(rows)}
    (folder / f"{name}.json").write_text(json.dumps(content, indent=1) + "\n")
