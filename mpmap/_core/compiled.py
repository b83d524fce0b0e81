"""`@kernel`: numba compilation with a cache that many ranks can share.

Numba's cache loses a race when processes add *different* variants of one function at the same
time. So a kernel has exactly one signature, read from its annotations, its single precision
goes by another name, and each processor model has a folder of its own. Racing ranks then write the
same files, each by an atomic rename.
"""

import functools
import hashlib
import importlib
import os
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FunctionType
from typing import Annotated, Any, ParamSpec, TypeVar, get_type_hints

import numba
from llvmlite import binding
from numba import types
from numba.core import event

from mpmap._core.arrays import Array
from mpmap._core.version import __version__

P = ParamSpec("P")
R = TypeVar("R")

# Contiguous arrays by type and number of axes. A kernel may write only to the `Out` kinds.
Doubles = Annotated[Array, types.Array(types.float64, 1, "C", readonly=True)]
Doubles2 = Annotated[Array, types.Array(types.float64, 2, "C", readonly=True)]
Doubles3 = Annotated[Array, types.Array(types.float64, 3, "C", readonly=True)]
Longs = Annotated[Array, types.Array(types.int64, 1, "C", readonly=True)]
# Unsigned, so that numba does not test each one for being negative.
Indices = Annotated[Array, types.Array(types.uint32, 1, "C", readonly=True)]
Bools = Annotated[Array, types.Array(types.boolean, 1, "C", readonly=True)]
OutDoubles = Annotated[Array, types.Array(types.float64, 1, "C")]
OutDoubles2 = Annotated[Array, types.Array(types.float64, 2, "C")]
OutDoubles3 = Annotated[Array, types.Array(types.float64, 3, "C")]
OutLongs = Annotated[Array, types.Array(types.int64, 1, "C")]
OutBools = Annotated[Array, types.Array(types.boolean, 1, "C")]
OutIndices = Annotated[Array, types.Array(types.uint32, 1, "C")]
# In single or double precision, which is the same for all such arguments of a call.
Reals = Annotated[Array, types.Array(types.float64, 1, "C", readonly=True), "real"]
Reals2 = Annotated[Array, types.Array(types.float64, 2, "C", readonly=True), "real"]
OutReals = Annotated[Array, types.Array(types.float64, 1, "C"), "real"]
OutReals2 = Annotated[Array, types.Array(types.float64, 2, "C"), "real"]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
# Fused multiply-adds only: full fastmath would optimise away the tests for NaN.
_FLAGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_FLAGS |= {"no_cfunc_wrapper": True}  # nothing calls a kernel from C
_compiling = threading.Lock()
_variants: dict[str, Callable[[], None]] = {}
_seconds: list[float] = []
_announcers: list[Callable[[str], None]] = []


def inline(function: Callable[P, R]) -> Callable[P, R]:
    """A helper for kernels of the same file, which is all that numba's cache watches."""
    return numba.njit(inline="always", **_FLAGS)(function)


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile `function` at its first call, for the argument types in its annotations."""
    compiled: dict[bool, Callable[P, R]] = {}
    hints = function.__annotations__.values()
    real = next((i for i, hint in enumerate(hints) if _is_real(hint)), None)
    name = f"{function.__module__}.{function.__qualname__}".removeprefix("mpmap.")

    def prepare(single: bool) -> None:
        with _compiling, event.install_listener("numba:compile", _FirstStart(name)):
            compiled[single] = compiled.get(single) or _compile(function, single)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        single = real is not None and args[real].itemsize == 4  # type: ignore[attr-defined]
        if single not in compiled:
            prepare(single)
        return compiled[single](*args, **kwargs)

    _variants[name] = functools.partial(prepare, False)
    if real is not None:
        _variants[f"{name}_single"] = functools.partial(prepare, True)
    call.compiled = compiled  # type: ignore[attr-defined]  # for reading the generated code
    return call


def by_width(
    *widths: int, otherwise: int | None = None
) -> Callable[[Callable[[int], Callable[P, R]]], Callable[[int], Callable[P, R]]]:
    """Kernels that `make` returns for a number of components, which is a constant within them.

    `mpmap compile` makes those of the `widths`. Any other width gets the kernel for `otherwise`,
    which must read the width from its arguments, or if that is None a kernel of its own.
    """

    def decorate(make: Callable[[int], Callable[P, R]]) -> Callable[[int], Callable[P, R]]:
        @functools.cache
        def specialised(width: int) -> Callable[P, R]:
            if otherwise is not None and width not in (*widths, otherwise):
                return specialised(otherwise)
            function = make(width)
            function.__qualname__ = f"{make.__qualname__}_{width}"  # a cache file of its own
            return kernel(function)

        for width in widths if otherwise is None else (*widths, otherwise):
            specialised(width)
        return specialised

    return decorate


def every_kernel() -> dict[str, Callable[[], None]]:
    """For each kernel of the package, by name, a function that loads it or else compiles it."""
    package = Path(__file__).parents[1]
    for path in sorted(package.rglob("*.py")):
        # Importing every module would start MPI, and need the optional libraries.
        if f"from {__name__} import" in path.read_text(encoding="utf-8"):
            parts = path.relative_to(package.parent).with_suffix("").parts
            importlib.import_module(".".join(parts))
    return dict(sorted(_variants.items()))


@contextmanager
def announcing(announce: Callable[[str], None]) -> Iterator[None]:
    """Inside, `announce` gets the name of each kernel that the cache lacks, before it compiles."""
    _announcers.append(announce)
    try:
        yield
    finally:
        _announcers.pop()


class _FirstStart(event.Listener):
    """Numba reports a start only if the cache has failed it, and again for each helper."""

    def __init__(self, name: str) -> None:
        self._unannounced = [name]

    def on_start(self, _: Any) -> None:
        if self._unannounced and _announcers:
            _announcers[-1](self._unannounced.pop())

    def on_end(self, _: Any) -> None:
        pass


def _is_real(hint: Any) -> bool:
    return "real" in getattr(hint, "__metadata__", ())[1:]


def _compile(function: Any, single: bool) -> Any:
    def kind(hint: Any) -> Any:
        found: Any = _SCALARS.get(hint) or hint.__metadata__[0]
        return found.copy(dtype=types.float32) if single and _is_real(hint) else found

    hints = get_type_hints(function, include_extras=True)
    del hints["return"]
    signature = tuple(map(kind, hints.values()))
    if single:
        name = f"{function.__qualname__}_single"
        function = FunctionType(
            function.__code__, function.__globals__, closure=function.__closure__
        )
        function.__qualname__ = name
    return _cached(lambda cache: numba.njit(signature, cache=cache, **_FLAGS)(function))


def c_function(function: Callable[..., Any], signature: Any) -> Callable[[], Any]:
    """Calling the result compiles `function` for C, which finds it at the `address` of that."""
    name = f"{function.__module__}.{function.__qualname__}".removeprefix("mpmap.")

    @functools.cache
    def compiled() -> Any:
        with _compiling, event.install_listener("numba:compile", _FirstStart(name)):
            return _cached(lambda cache: numba.cfunc(signature, cache=cache)(function))

    _variants[name] = compiled
    return compiled


def seconds_compiling() -> float:
    """The processor time that loading and compiling kernels has taken so far."""
    return sum(_seconds)


def _cached(make: Callable[[bool], Any]) -> Any:
    users_folder, started = numba.config.CACHE_DIR, time.thread_time()  # type: ignore[attr-defined]
    try:
        numba.config.CACHE_DIR = str(cache_folder())  # type: ignore[attr-defined]
        return make(True)
    except (OSError, RuntimeError, EOFError, pickle.UnpicklingError):
        # A read-only, full or damaged cache costs time and nothing else.
        return make(False)
    finally:
        numba.config.CACHE_DIR = users_folder  # type: ignore[attr-defined]
        _seconds.append(time.thread_time() - started)


@functools.cache
def cache_folder() -> Path:
    """A writable folder for this processor model. Raises OSError if there is none."""
    machine = binding.get_host_cpu_name() + binding.get_host_cpu_features().flatten()
    # Numba watches only a kernel's own file, and not these, which shape its code too.
    names = ("_core/compiled.py", "_core/simd.py", "pixels/tiles.py")
    shared = [(Path(__file__).parents[1] / name).read_bytes() for name in names]
    release = f"{machine} {numba.__version__} {__version__} {shared}"
    name = "kernels-" + hashlib.sha256(release.encode()).hexdigest()[:12]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(home, "mpmap"), name)
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise PermissionError(folder)
    return folder
