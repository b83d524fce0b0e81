"""The record of one thing that the audit has found."""

from typing import NamedTuple


class Finding(NamedTuple):
    """A way in which a part of the data disagrees with the rest, and that matters to the map."""

    cause: str
    """One of gain, efficiency, angle, lag, pointing, dipole, hwp, scan and unexplained."""
    detectors: tuple[str, ...]
    """The detectors concerned, the worst first. Empty if it concerns all of them."""
    observations: tuple[str, ...]
    """The observations, likewise. If both are given, they pair up, and name streams."""
    size: float
    """The value for the worst of them, in the unit that docs/audit.md gives for the cause."""
    error: float | None
    """The standard error of `size`; None for the causes hwp, scan and unexplained."""
    effect: float
    """Roughly the rms that it can add to the map, over that of the map's noise."""
    remedy: str
    """The option that corrects it, as a flag."""
    text: str
    """The whole finding in words, as the warning has it."""
