"""An earlier home of these names."""

from mpmap.tod.observation import Observation

__all__ = ["Observation"]
