"""What all pictures share. Nothing here needs a display or leaves matplotlib's state changed."""

import io
import math
import os
import warnings
from collections.abc import Callable

import matplotlib
from matplotlib.figure import Figure

from mpmap.io.atomic import atomic
from mpmap.tod.units import is_temperature

# A user's matplotlibrc may send text to LaTeX, which a detector's name would break.
_STYLE = {"text.usetex": False, "text.parse_math": True, "font.size": 10, "legend.fontsize": 8}
_KELVIN = {0: "K", -1: "mK", -2: "\N{MICRO SIGN}K", -3: "nK"}


def png(draw: Callable[[Figure], object], width: float, height: float, dpi: int = 110) -> bytes:
    """The PNG file of what `draw` puts on a figure, whose `width` and `height` are in inches."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(width, height), layout="constrained")
        draw(figure)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def save(path: str | os.PathLike[str], content: bytes) -> None:
    with atomic(path) as temporary:
        temporary.write_bytes(content)


def literal(text: str, most: int = 40) -> str:
    """A user's text as a label that is never read as a formula, shortened in the middle."""
    text = "".join(letter if letter.isprintable() else "?" for letter in text)
    if len(text) > most:
        text = f"{text[: most // 2]}\N{HORIZONTAL ELLIPSIS}{text[1 - most // 2 :]}"
    return text.replace("$", r"\$")


def readable_unit(size: float, unit: str) -> tuple[float, str]:
    """The factor and the unit (K, mK, uK or nK) in which to show temperatures of about `size`."""
    if not is_temperature(unit) or not 0 < size < math.inf:
        return 1.0, unit
    step = min(max(math.floor(math.log10(size) / 3), -3), 0)
    return 1000.0**-step, _KELVIN[step] + unit[1:]
