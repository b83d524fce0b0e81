"""Each Fourier transform that mpmap makes, by each library: python -m benchmarks.fft

Times are the processor's, in ms, and the least of several. FFTW's include the planning where mpmap
makes a transform once. pyfftw serves the noise filters, and ducc0 all the rest.
"""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import ducc0
import numpy as np
import pyfftw
import scipy.fft

from benchmarks.tables import markdown
from mpmap._core.arrays import Array


class Use(NamedTuple):
    name: str
    kind: str
    shape: tuple[int, ...]
    dtype: type
    axes: tuple[int, ...]
    repeated: bool


USES = [
    Use("noise filter, offsets", "rfft", (4, 3600), np.float64, (1,), True),
    Use("noise filter, samples", "rfft", (1, 360_000), np.float64, (1,), True),
    Use("prior of a basis", "rfft", (3, 1440), np.float64, (1,), True),
    Use("its set-up", "rfft", (3, 720_000), np.float64, (1,), False),
    Use("drawing noise", "irfft", (202_501,), np.complex128, (0,), False),
    Use("drawing a screen", "irfft", (4000, 751), np.complex64, (0, 1), False),
    Use("spectra of a patch", "dct", (160, 2, 150), np.float64, (0,), True),
]


def transforms(use: Use, x: Array) -> dict[str, Callable[[], Any]]:
    axes = use.axes
    if use.kind == "dct":
        kinds = ["FFTW_REDFT10"]
        plan = functools.partial(pyfftw.FFTW, x, x.copy(), axes, kinds, ["FFTW_ESTIMATE"])
        others = {
            "ducc0": lambda: ducc0.fft.dct(x, 2, axes),
            "scipy": lambda: scipy.fft.dctn(x, 2, axes=axes),
        }
    else:
        name, own = f"{use.kind}n", ducc0.fft.r2c
        if use.kind == "irfft":
            own = functools.partial(ducc0.fft.c2r, lastsize=2 * x.shape[-1] - 2)
        builder = getattr(pyfftw.builders, name)
        plan = functools.partial(builder, x, axes=axes, planner_effort="FFTW_ESTIMATE")
        others = {
            "ducc0": lambda: own(x, axes),
            "scipy": lambda: getattr(scipy.fft, name)(x, axes=axes),
            "numpy": lambda: getattr(np.fft, name)(x, axes=axes),
        }
    return {"pyfftw": plan() if use.repeated else lambda: plan()(), **others}


def milliseconds(function: Callable[[], Any], calls: int) -> float:
    times = []
    for _ in range(7):
        start = time.process_time()
        for _ in range(calls):
            function()
        times.append(time.process_time() - start)
    return 1e3 * min(times) / calls


def main() -> None:
    rows = []
    for use in USES:
        x: Array = np.random.default_rng(0).normal(size=use.shape).astype(use.dtype)
        calls = max(10**6 // x.size, 1)
        times = {name: milliseconds(f, calls) for name, f in transforms(use, x).items()}
        rows.append({"use": use.name, "shape": str(use.shape), **times})
    print(markdown(rows))


if __name__ == "__main__":
    main()
