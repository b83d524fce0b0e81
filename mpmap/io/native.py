"""Where the manual of 0.1.0 has scripts import the writer from."""

from mpmap.io.readers.native.writer import write_observation

__all__ = ["write_observation"]
