"""An operator that stands where TOAST's `ops.FilterBin` does, and takes its traits."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import toast.ops
from numpy.polynomial import legendre
from toast.traits import Bool, Dict

from mpmap._core.arrays import Array
from mpmap.binning.products import Rows
from mpmap.errors import InputError
from mpmap.interop.toast_products import Products
from mpmap.interop.toast_run import OPTIONS_HELP, OperatorRun
from mpmap.interop.toast_samples import Flags
from mpmap.model.block import Columns
from mpmap.model.built_in import BuiltIn, Remembered
from mpmap.result import MapResult
from mpmap.tod.sweeps import sweep_directions, sweep_edges
from mpmap.tod.view import TOD

_PRODUCTS = {f"filtered_{n}": (n, n) for n in ("map", "hits", "cov", "rcond", "invcov")} | {
    "unfiltered_map": ("binned", "binmap"),
    "noiseweighted_filtered_map": ("weighted-map", "noiseweighted_map"),
    "noiseweighted_unfiltered_map": ("weighted-binned", "noiseweighted_binmap"),
    "obs_matrix": ("obs_matrix", "obs_matrix"),
}


class FilterBin(toast.ops.FilterBin):  # type: ignore[misc]
    """`toast.ops.FilterBin`, with mpmap doing the work. Afterwards `result` is the MapResult.

    mpmap's products go to the folder `output_dir`/`name`, with links of TOAST's names beside it.
    A trait that mpmap does not follow is refused, unless it has its default.

    Parameters
    ----------
    options : dict
        Those of `mpmap.make_map` and `mpmap.read`. They win over the other traits.
    filter_in_place : bool
        Whether the filtered signal replaces `det_data`, as it does in TOAST. It costs a file.

    Examples
    --------
    >>> FilterBin(binning=binning, poly_filter_order=3).apply(data)  # doctest: +SKIP
    """

    options = Dict({}, help=OPTIONS_HELP)
    filter_in_place = Bool(True, help="If True, the filtered signal replaces det_data")
    result: MapResult | None = None

    def _exec(self, data: Any, detectors: Sequence[str] | None = None, **kwargs: Any) -> None:
        run = OperatorRun(self, self.binning, data)
        with run.comm.together():
            run.options |= filter_options(self, data) | {"save_matrix": self.write_obs_matrix}
        run.keys["shared/azimuth"] = self.azimuth
        if (
            self.hwp_filter_order
            and run.keys.setdefault("shared/hwp_angle", self.hwp_angle) != self.hwp_angle
        ):
            raise InputError(f"the trait 'hwp_angle' of {self.name} must equal its Stokes weights'")
        run.solve_without(Flags.of(self), self.name)
        products = Products.of(self, self.name, _PRODUCTS, self.binning)
        self.result = run.map(detectors, products, self.det_data if self.filter_in_place else None)


def filter_options(operator: Any, data: Any) -> dict[str, Any]:
    """The options of `make_map` that give the filter of TOAST's `operator`. Not collective."""
    if operator.poly_filter_order is None and operator.ground_filter_order is None:
        raise InputError(
            "mpmap always filters each stream's level, so the traits 'poly_filter_order' and "
            f"'ground_filter_order' of {operator.name} cannot both be None"
        )
    order, templates = operator.poly_filter_order, []
    for observation in data.obs if order is not None else ():
        _check_sweeps(operator, observation)
    lowest, highest = 0 if order is None else order + 1, operator.ground_filter_order
    if highest is not None and highest >= lowest:
        ranges = {one.name: _scanned_range(one) for one in data.obs}
        templates.append(
            _ground_polynomials(ranges, lowest, highest, operator.split_ground_template)
        )
    if operator.ground_filter_bin_width is not None:
        width = operator.ground_filter_bin_width.to_value("rad")
        templates.append(_ground_bins(width, operator.split_ground_template))
    return {
        "method": "filterbin",
        "poly_order": order,
        "hwp_harmonics": list(range(1, 1 + (operator.hwp_filter_order or 0))),
        "templates": templates,
        "rcond": operator.rcond_threshold,
        "clean": False,
    }


def _check_sweeps(operator: Any, observation: Any) -> None:
    """mpmap finds the sweeps from the azimuth, so the view's intervals must be the same."""
    view, shared = operator.poly_filter_view, observation.shared
    if operator.azimuth not in shared or view not in observation.intervals:
        raise InputError(f"{observation.name} lacks the azimuth, or the intervals '{view}'")
    flags = Flags.of(operator.binning, operator.binning).common(observation)
    theirs = np.full(len(flags), -1)
    for number, interval in enumerate(observation.intervals[view]):
        theirs[interval.first : interval.last] = number
    edges = sweep_edges(shared[operator.azimuth].data, flags)
    ours, theirs = np.repeat(edges[:-1], np.diff(edges))[~flags], theirs[~flags]
    if (theirs < 0).any() or not np.array_equal(np.diff(ours) != 0, np.diff(theirs) != 0):
        raise InputError(
            f"mpmap cannot follow the trait 'poly_filter_view' of {operator.name}: in "
            f"{observation.name}, the intervals '{view}' are not the sweeps of the azimuth; flag "
            "the turnarounds, and any samples outside the intervals"
        )


def _scanned_range(observation: Any) -> tuple[float, ...]:
    keys = "scan_min_az", "scan_max_az"
    if not all(key in observation for key in keys):
        raise InputError(f"{observation.name} lacks {' or '.join(keys)}, for ground_filter_order")
    return tuple(observation[key].to_value("rad") for key in keys)


def _ground_polynomials(
    ranges: dict[str, tuple[float, ...]], lowest: int, highest: int, split: bool
) -> BuiltIn:
    """Legendre polynomials of these degrees, across each observation's nominal range."""

    @Remembered
    def columns(azimuth: Array, low: float, high: float, falling: Array | None) -> Columns:
        phase = 2 * (np.unwrap(np.nan_to_num(azimuth)) - low) / (high - low) - 1
        values = np.ascontiguousarray(legendre.legvander(phase, highest)[:, lowest:])
        return _by_direction(np.zeros(len(phase), int), values, values.shape[1], falling)

    return BuiltIn(
        "ground-poly",
        lambda tod: columns(tod.azimuth, *ranges[tod.observation], _falling(tod, split)),
    )


def _ground_bins(width: float, split: bool) -> BuiltIn:
    """Bins of this `width` in radians, counted from north."""

    @Remembered
    def bins(azimuth: Array) -> Array:
        turn = np.unwrap(np.nan_to_num(azimuth))
        turn += math.tau * max(math.ceil(-turn.min() / math.tau), 0)
        return (turn // width).astype(int)

    @Remembered
    def columns(numbers: Array, falling: Array | None) -> Columns:
        numbers = numbers - numbers.min()
        return _by_direction(numbers, np.ones((len(numbers), 1)), int(numbers.max()) + 1, falling)

    return BuiltIn("ground-bin", lambda tod: columns(bins(tod.azimuth), _falling(tod, split)))


def _falling(tod: TOD, split: bool) -> Array | None:
    if tod.azimuth is None:
        raise InputError("the data hold no azimuth")
    return sweep_directions(tod.azimuth, tod.flags) < 0 if split else None


def _by_direction(first: Array, values: Array, size: int, falling: Array | None) -> Columns:
    if falling is not None:
        first, size = first + size * falling, 2 * size
    return Columns(Rows(first.astype(np.uint32), values), size)
