"""From the options to a problem in the estimators' terms, and to the estimator that solves it."""

from collections.abc import Callable, Sequence

from mpmap.binning.data import MapSpec
from mpmap.errors import InputError
from mpmap.estimators.bin import Binner
from mpmap.estimators.destripe import Destriper
from mpmap.estimators.estimator import Estimator, Problem, Solver
from mpmap.estimators.filter import Filter
from mpmap.estimators.filterbin import FilterBin
from mpmap.estimators.ml import Likelihood
from mpmap.model.airmass import airmass
from mpmap.model.baselines import Offsets
from mpmap.model.basis import Basis
from mpmap.model.block import Block
from mpmap.model.built_in import BuiltIn
from mpmap.model.drifting import Drifting
from mpmap.model.ground import binned_ground, smooth_ground
from mpmap.model.hwp import drifting_hwp_signal, hwp_signal
from mpmap.model.linear_model import Blocks
from mpmap.model.polynomials import polynomials
from mpmap.model.template import Template, from_aux
from mpmap.parallel.context import Context
from mpmap.pipeline.options import MapOptions
from mpmap.tod.streams import Stream

ESTIMATORS: dict[str, Callable[[Problem], Estimator]] = {
    "bin": Binner,
    "destripe": Destriper,
    "ml": Likelihood,
    "filter": Filter,
    "filterbin": FilterBin,
}
_WHOLE_STREAM = 1e12  # seconds
_RESERVED = ("offsets", "basis", "poly", "ground", "hwp", "airmass", "gain")


def problem_of(
    streams: Sequence[Stream], sky: MapSpec, options: MapOptions, context: Context
) -> Problem:
    """The problem that an estimator solves. `options` must leave nothing to `auto`."""
    solver = Solver(options.solver, options.tol, options.max_iterations)
    seed = options.seed if options.gap_fill == "noise" else None
    return Problem(streams, sky, blocks_of(options), solver, context, seed)


def offsets_of(options: MapOptions) -> Offsets:
    if options.method == "filterbin":
        return Offsets(_WHOLE_STREAM, prior="none")
    prior = "detector" if options.prior == "auto" else options.prior
    return Offsets(
        options.seconds, options.basis == "linear", prior, options.boundary == "periodic"
    )


def blocks_of(options: MapOptions) -> Blocks:
    offsets, basis = offsets_of(options), None
    nuisance: list[Block] = []
    if options.basis in ("legendre", "fourier") and options.order != 0:
        basis = Basis(offsets, options.basis, options.order or 1)
    if options.poly_order is not None:
        nuisance.append(polynomials(options.poly_order, options.poly_order_qu))
    if options.ground:
        nuisance.append(smooth_ground(options.ground, options.ground_directions))
    if options.ground_bins:
        nuisance.append(binned_ground(options.ground_bins))
    drifting = None
    if options.hwp_drift:
        nuisance.append(drifting_hwp_signal(options.hwp_harmonics, options.hwp_drift))
        drifting = Drifting(nuisance[-1], 2 * len(set(options.hwp_harmonics)))
    elif options.hwp_harmonics:
        nuisance.append(hwp_signal(options.hwp_harmonics))
    if options.airmass:
        nuisance.append(airmass(options.airmass))
    # The amplitudes of templates from mpmap's own adapters are not reported.
    nuisance += [one for one in options.templates if isinstance(one, BuiltIn)]
    users = checked_templates([one for one in options.templates if not isinstance(one, BuiltIn)])
    return Blocks(offsets, basis, tuple(nuisance), users, drifting)


def checked_templates(given: Sequence[Template | str]) -> tuple[Template, ...]:
    """Templates with distinct names, from Template objects or names of fields of `aux`."""
    found: dict[str, Template] = {}
    for item in given:
        template = from_aux(item) if isinstance(item, str) else item
        if template.name in _RESERVED:
            raise InputError(f"mpmap has a template '{template.name}' of its own; rename yours")
        if template.name in found:
            raise InputError(f"two templates are named '{template.name}'")
        found[template.name] = template
    return tuple(found.values())
