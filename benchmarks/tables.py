"""Printing a benchmark's rows as Markdown, and keeping them as JSON with the machine's name."""

import json
import os
import platform
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

Row = Mapping[str, Any]


def machine() -> dict[str, Any]:
    processor = platform.processor()
    if (info := Path("/proc/cpuinfo")).exists():
        names = (line for line in info.read_text().splitlines() if line.startswith("model name"))
        processor = next(names, f":{processor}").partition(":")[2].strip()
    return {"processor": processor, "cores": os.cpu_count(), "python": platform.python_version()}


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
    folder.mkdir(parents=True, exist_ok=True)
    content = {"machine": machine(), "rows": list(rows)}
    (folder / f"{name}.json").write_text(json.dumps(content, indent=1) + "\n")
