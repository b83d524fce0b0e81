"""Files that appear whole or not at all."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from mpmap.errors import InputError


@contextlib.contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A path to write to, which replaces `path` if the block succeeds and vanishes if not.

    The temporary file does not exist yet. It is hidden, so that no search for inputs finds it,
    and keeps the suffix, from which some writers take the format.
    """
    target = Path(path)
    temporary = target.parent / f".partial-{secrets.token_hex(8)}{target.suffix}"
    try:
        yield temporary
        _flush(temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {reason(error)}") from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    # Some file systems cannot flush a folder; the file is whole all the same.
    with contextlib.suppress(OSError):
        _flush(target.parent)


def reason(error: OSError) -> str:
    """The system's own words for an error, without the paths and detail that libraries add."""
    return os.strerror(error.errno) if error.errno else str(error)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
