"""The errors that mpmap raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The data, an option or the launch cannot be used. The message says which, and why.

    It is raised on all ranks together, so each can catch it and go on.

    Examples
    --------
    >>> import mpmap
    >>> try:
    ...     mpmap.make_map([], nside=100)
    ... except mpmap.InputError as error:
    ...     print(error)
    option 'nside' must be a power of 2, not 100
    """


class MapWarning(UserWarning):
    """Data were left out, or the map may be wrong. `MapResult.warnings` has the same texts.

    It is issued on rank 0, once the collective work is over.

    Examples
    --------
    >>> import warnings, mpmap
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", mpmap.MapWarning)  # stop at any of them
    """


class Interrupted(Exception):
    """The run was asked to stop, and its checkpoints let it be resumed.

    `make_map` raises it on all ranks once its `interrupt` has returned true on any.

    Examples
    --------
    >>> import mpmap
    >>> def map_in_time(data, deadline_has_passed):
    ...     try:
    ...         mpmap.make_map(data, 512, out="maps", resume=True, interrupt=deadline_has_passed)
    ...     except mpmap.Interrupted:
    ...         print("run this again to continue")
    """


LESS_MEMORY = "use more nodes, fewer ranks on each, a shorter chunk, or a lower nside"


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
