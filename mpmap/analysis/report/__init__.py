"""One self-contained HTML page about a run of `mpmap map`."""

from mpmap.analysis.report.page import render

__all__ = ["render"]
