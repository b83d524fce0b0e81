"""Maps of many realisations of signal and noise, from one set-up. See docs/montecarlo.md."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mpmap.analysis.montecarlo.api import MonteCarlo

__all__ = ["MonteCarlo"]


def __getattr__(name: str) -> Any:
    """Loaded on first use, which keeps the command's help quick."""
    if name in __all__:
        return getattr(importlib.import_module(f"{__name__}.api"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
