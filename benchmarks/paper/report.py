"""Tables and figures from the saved realisations, in the run's folder or in the manual."""

import json
import shutil
from pathlib import Path

from benchmarks.paper import figures, reuse, runs, summary, tables
from benchmarks.paper.plan import FULL
from mpmap.errors import InputError
from mpmap.io.atomic import atomic, reason

_BEGIN, _END = "<!-- results: begin -->", "<!-- results: end -->"


def write_report(folder: Path, page: Path | None) -> None:
    """Write paper.json, paper.md and the figures. A `page` of the manual receives them too."""
    size, saved = runs.load(folder)
    tree = summary.summarise(size, saved) | {"reuse": reuse.load_reuse(folder)}
    if not (saved or tree["reuse"]):
        raise InputError(f"{folder} holds too few realisations to draw anything")
    names = figures.draw(folder, tree, size, saved)
    _write(folder / "paper.json", json.dumps(summary.plain(tree), allow_nan=False) + "\n")
    _write(folder / "paper.md", tables.markdown(tree, {name: f"{name}.png" for name in names}))
    if page is not None:
        require_full(tree)
        publish(folder, page, tree, names)


def publish(folder: Path, page: Path, tree: summary.Tree, names: list[str]) -> None:
    """Put the main tables between the page's two marks, and the figures in a folder of its name."""
    try:
        head, begin, rest = page.read_text(encoding="utf-8").partition(_BEGIN)
        _, end, tail = rest.partition(_END)
        if not end:
            raise InputError(f"{page} lacks the marks {_BEGIN} and {_END}")
        page.with_suffix("").mkdir(exist_ok=True)
        for name in names:
            shutil.copyfile(folder / f"{name}.png", page.with_suffix("") / f"{name}.png")
    except OSError as error:
        raise InputError(f"{page}: cannot take the results: {reason(error)}") from None
    text = tables.markdown(tree, {name: f"{page.stem}/{name}.png" for name in names}, brief=True)
    _write(page, f"{head}{begin}\n\n{text}\n{end}{tail}")


def require_full(tree: summary.Tree) -> None:
    """Keep the numbers of a small run out of the manual."""
    for name, needed in FULL.realisations.items():
        made = min(tree["sets"][name]["realisations"]) if name in tree["sets"] else 0
        if tree["size"] != FULL.name or made < needed:
            raise InputError(
                f"only a full run is published, with {needed} + {needed} full-size realisations "
                f"of the {name} set"
            )


def _write(path: Path, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
