"""The tables at the end of docs/peers.md. Run this file to rewrite them."""

from pathlib import Path

from mpmap.interop.peer_table import KINDS, tables

PAGE = Path(__file__).parents[1] / "docs" / "peers.md"
MARK = "<!-- The rest is generated from mpmap/interop/tables by tests/peer_tables.py. -->\n"
PEERS = {"fields": "Fields", "toast": "TOAST's traits", "libmadam": "libmadam"}
WORDS = dict(zip(KINDS, ("Followed", "Ignored, with a warning", "Refused", "No effect")))


def page():
    lines = []
    for peer, heading in PEERS.items():
        lines += ["", f"## {heading}"]
        for title, table in tables(peer).items():
            lines += ["", f"### {title}", "", *([table["about"], ""] if "about" in table else [])]
            lines += ["| Names | In mpmap | Notes |", "| --- | --- | --- |"]
            lines += [
                f"| `{'`, `'.join(names.split())}` | {word} | {note} |"
                for kind, word in WORDS.items()
                for names, note in table.get(kind, {}).items()
            ]
    return PAGE.read_text().partition(MARK)[0] + MARK + "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
