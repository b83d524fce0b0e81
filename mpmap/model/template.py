"""The block that users write: a function from a stream to its columns."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
from scipy import sparse

from mpmap._core.arrays import Array
from mpmap.binning.products import Rows
from mpmap.errors import InputError, suggestion
from mpmap.model.block import Columns, Scope
from mpmap.tod.view import TOD

MOST_COLUMNS = 1000
"""The limit on a template's columns in a stream. Their matrix is dense, and each costs a pass."""


@dataclass(frozen=True)
class Template:
    """Signals of known shape and unknown size, which are solved for together with the sky.

    Pass templates to `make_map` as `templates`. Their amplitudes come back in `result.fitted`, in
    the unit of the map for each unit of the column.

    Parameters
    ----------
    name : str
    function : callable
        It is given a `TOD`, one detector in one chunk, and returns an array (columns, N). A SciPy
        sparse array is quicker if each sample uses only a few neighbouring columns. It may be
        called several times, and must return the same each time. Flagged samples may be NaN.
    scope : "stream", "observation", "detector" or "run"
        Who shares an amplitude. By default each detector has its own in each chunk. Otherwise all
        detectors of an observation share one, or a detector has one throughout, or all share one.

    Examples
    --------
    >>> import numpy as np, mpmap
    >>> random = np.random.default_rng(0)
    >>> warmth, noise = random.normal(size=(2, 10_000))
    >>> scan = mpmap.Observation(
    ...     signal=5 * warmth + noise,
    ...     pixels=random.integers(0, 12, 10_000),
    ...     sample_rate=10.0,
    ...     noise=mpmap.OneOverF(1.0),
    ...     aux={"thermometer": warmth},
    ... )
    >>> heat = mpmap.Template("heat", lambda tod: tod.aux["thermometer"][None], scope="detector")
    >>> (row,) = mpmap.make_map([scan], nside=1, templates=[heat]).fitted
    >>> round(row.value, 1), round(row.error, 2)
    (5.0, 0.01)
    """

    name: str
    function: Callable[[TOD], Any]
    scope: Scope = "stream"

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.strip()):
            raise InputError(f"a template's name must be text, not {self.name!r}")
        if not callable(self.function):
            raise InputError(f"template '{self.name}' needs a function, not {self.function!r}")
        scope, scopes = str(self.scope).strip().lower(), get_args(Scope)
        if scope not in scopes:
            hint = suggestion(scope, scopes)
            raise InputError(f"template '{self.name}' cannot have the scope {self.scope!r}; {hint}")
        object.__setattr__(self, "scope", scope)

    def columns(self, tod: TOD) -> Columns:
        """Not public."""
        try:
            given = self.function(tod)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise InputError(_why_it_failed(error, tod)) from None
        matrix = _checked(given, len(tod))
        rows = _banded(matrix) if sparse.issparse(matrix) else _dense(matrix)
        if not (finite := np.isfinite(rows.values)).all():
            used = ~tod.flags & np.isfinite(tod.theta)
            if len(bad := np.flatnonzero(used & ~finite.all(axis=1))):
                raise InputError(
                    f"it is NaN or infinite at {len(bad):,} unflagged samples, from sample "
                    f"{bad[0]} on; flag them, or fill them in"
                )
            rows.values[~finite] = 0.0
        return Columns(rows, matrix.shape[0])

    def fingerprint(self) -> str:
        """Not public."""
        code = getattr(self.function, "__code__", None)
        return f"{self.name}:{self.scope}:{zlib.crc32(code.co_code if code else b''):08x}"


def from_aux(text: str) -> Template:
    """The template for "NAME" or "NAME:SCOPE", whose one column is that field of `aux`."""
    name, colon, scope = (part.strip() for part in text.rpartition(":"))
    name, scope = (name, scope) if colon else (scope, "stream")
    return Template(name, lambda tod: tod.aux[name][None], scope)  # type: ignore[arg-type]


def _why_it_failed(error: Exception, tod: TOD) -> str:
    cause = f"its function raised {type(error).__name__}: {error}"
    if not isinstance(error, KeyError):
        return cause
    held = ", ".join(tod.aux) or "nothing; name a file's fields with the option 'aux'"
    return f"{cause}; aux holds {held}"


def _checked(given: Any, samples: int) -> Any:
    """What the function has returned, as a dense or sparse array (columns, samples)."""
    if isinstance(given, np.ma.MaskedArray) and given.dtype.kind in "biu":
        given = given.astype(np.float64)  # which can hold NaN where it is masked
    try:
        matrix = given if sparse.issparse(given) else np.ma.filled(given, np.nan)
    except (TypeError, ValueError):
        raise InputError("its function must return an array with rows of one length") from None
    if matrix.dtype.kind not in "biuf":
        found = "None" if given is None else matrix.dtype
        raise InputError(f"its function must return real numbers, not {found}")
    if matrix.shape == (samples,):
        matrix = matrix.reshape(1, samples)
    if len(matrix.shape) != 2 or matrix.shape[1] != samples or not matrix.shape[0]:
        raise InputError(
            f"its function returned the shape {matrix.shape}, not (columns, {samples})"
        )
    if not sparse.issparse(matrix):
        check_size(len(matrix))
    return matrix


def check_size(columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(f"it has {columns:,} columns, and the limit is {MOST_COLUMNS:,}")


def _dense(matrix: Array) -> Rows:
    return Rows(np.zeros(matrix.shape[1], np.uint32), np.array(matrix.T, np.float64, order="C"))


def _banded(matrix: Any) -> Rows:
    """The narrowest band that holds all the entries of each sample."""
    matrix, (size, samples) = sparse.csc_array(matrix, copy=True), matrix.shape
    if (np.diff(matrix.indptr) == 1).all():  # one entry for each sample, as for a set of bins
        return Rows(matrix.indices.astype(np.uint32), matrix.data.astype(np.float64)[:, None])
    matrix.sum_duplicates()
    sample = np.repeat(np.arange(samples), counts := np.diff(matrix.indptr))
    first = np.zeros(samples, np.int64)
    first[counts > 0] = matrix.indices[matrix.indptr[:-1][counts > 0]]
    # A sample without entries keeps the band of the one before, so that the two merge.
    first = first[np.maximum.accumulate(np.where(counts > 0, np.arange(samples), 0))]
    width = int((matrix.indices - first[sample]).max(initial=0)) + 1
    check_size(width)
    first, values = np.minimum(first, size - width), np.zeros((samples, width))
    values[sample, matrix.indices - first[sample]] = matrix.data
    return Rows(first.astype(np.uint32), values)
