"""An earlier home of these names."""

from mpmap.tod.selection import LeftOut

__all__ = ["LeftOut"]
