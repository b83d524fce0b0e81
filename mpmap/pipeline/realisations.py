"""What the options of map-making mean for a Monte Carlo, which maps many signals in one set-up."""

from mpmap.errors import InputError
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.context import Context
from mpmap.parallel.progress import Progress
from mpmap.parallel.threads import Threads
from mpmap.pipeline.cleaning import clean
from mpmap.pipeline.gains import calibrate
from mpmap.pipeline.loading import Loaded
from mpmap.pipeline.mapper import Mapper
from mpmap.pipeline.options import MapOptions


def check_options(options: MapOptions, *, gain_errors: bool, simulated: bool = False) -> None:
    """Refuse the options that make no sense for realisations, or for those of a simulation."""
    if options.bands == "separate":
        raise InputError("a Monte Carlo cannot use bands 'separate'; select each in its own run")
    if options.split:
        raise InputError("a Monte Carlo cannot use option 'split'; select each part in its own run")
    for name in ("transfer", "noise_flips"):
        if getattr(options, name):
            raise InputError(f"a Monte Carlo cannot use option '{name}'; give it to mpmap map")
    if options.gap_fill == "noise":
        raise InputError("gap_fill 'noise' would put the same noise in every realisation's gaps")
    if gain_errors and options.pair_difference:
        raise InputError(
            "a Monte Carlo cannot add gain errors to pair differences; "
            "use mpmap simulate and mpmap map"
        )
    if not simulated:
        return
    if options.gains != "none":
        raise InputError("option 'gains' needs input files; a simulation has gain_errors")
    if options.fit or options.fit_maps:
        raise InputError("the options fit and fit_maps need input files")
    if options.dipole != "none":
        raise InputError("option 'dipole' needs input files; a Monte Carlo adds no dipole")


def draws_periodic_noise(options: MapOptions) -> bool:
    """Whether the estimator takes each stream for periodic, so that its noise must be drawn so."""
    return options.boundary == "periodic"


def needs_shared_modes(options: MapOptions) -> bool:
    """Whether a noise model without shared modes must be replaced by a learned one."""
    return options.prior == "correlated"


def mapper_for(loaded: Loaded, options: MapOptions, comm: Communicator) -> Mapper:
    """Calibrate, clean and set up, with no progress shown. Collective."""
    context = Context(comm, Progress(comm), Threads(options.threads))
    loaded = calibrate(loaded, options, context)[0]
    dataset = clean(loaded.dataset, options, context)[0]
    return Mapper(dataset, options, context, loaded.mask, loaded.estimate, needs_spectra=True)
