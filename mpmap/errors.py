"""The errors that mpmap raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The data, an option or the launch cannot be used. The message says which, and why."""


class Interrupted(Exception):
    """A signal asked the run to stop, and the solver's state has been saved."""


def out_of_memory(error: MemoryError) -> str:
    detail = f" ({error})" if str(error) else ""
    return f"ran out of memory{detail}; use more nodes, fewer ranks on each, or a lower nside"


def suggestion(word: str, valid: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest valid one, or a list of them."""
    words = list(valid)
    nearest = get_close_matches(word, words, n=1, cutoff=0.5)
    if nearest:
        return f"did you mean '{nearest[0]}'?"
    return "choose from " + ", ".join(words[:20]) + (", ..." if len(words) > 20 else "")
