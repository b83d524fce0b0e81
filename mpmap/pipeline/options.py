"""The options of map-making. Each is a keyword of `make_map`, a flag and a TOML key."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

from mpmap._core.fit_options import check_map_names, named_maps, plain_interval
from mpmap._core.gains import plain_gains
from mpmap._core.geometry import plain_geometry
from mpmap._core.names import split_name
from mpmap._core.settings import setting
from mpmap._core.targets import plain_target, plain_zones
from mpmap.errors import InputError
from mpmap.options import MAX_NSIDE, OutputOptions


@dataclass(frozen=True)
class MapOptions:
    nside: int | None = setting(None, "HEALPix resolution", "N", at_least=1, at_most=MAX_NSIDE)
    _: KW_ONLY
    geometry: Any = setting(
        None, "in place of nside: a CAR map to copy, or in Python pixell's (shape, wcs)", "FILE"
    )
    car: float | None = setting(
        None, "in place of nside: CAR pixels around the data", "ARCMIN", at_least=0.1, at_most=5400
    )
    nest: bool = setting(True, "NESTED pixel ordering, or else RING")
    stokes: Literal["IQU", "I", "QU"] | None = setting(
        None, "what to map; by default all that the data can give"
    )
    coord: Literal["C", "E", "G"] | None = setting(None, "the map's frame; by default the data's")
    centre: Any = setting(
        None, "map about a solar-system body, coordinates LON,LAT or an ephemeris file", "TARGET"
    )
    polconv: Literal["COSMO", "IAU"] = setting("COSMO", "the map's sign of U")
    rcond: float = setting(
        1e-3, "cut pixels below this smallest / largest eigenvalue", "R", at_least=0, below=1
    )

    bands: Literal["together", "separate"] = setting(
        "together", "one sky for all detectors, or one for each band under a shared noise model"
    )

    method: Literal["auto", "bin", "destripe", "ml", "filter", "filterbin"] = setting(
        "auto", "the estimator"
    )
    baseline: float | Literal["auto"] = setting(
        "auto", "length of an offset", "SECONDS", above=0, at_most=1e12
    )
    prior: Literal["auto", "none", "detector", "correlated"] = setting(
        "auto", "no noise model, one for each detector, or one with modes that they share"
    )
    subpixel: Literal["auto", "none", "linear"] = setting(
        "auto", "whether I has slopes within each pixel while the noise is solved for"
    )
    boundary: Literal["open", "periodic"] = setting("open", "whether the noise wraps around")
    basis: Literal["auto", "constant", "linear", "legendre", "fourier"] = setting(
        "auto", "offset functions: steps, joined straight lines, or several in each baseline"
    )
    order: int | None = setting(
        None, "highest degree or harmonic of the basis; by default 1", "N", at_least=0, at_most=16
    )
    poly_order: int | None = setting(
        None, "a polynomial of this degree in each sweep of the scan", "N", at_least=0, at_most=30
    )
    poly_order_qu: int | None = setting(
        None, "its degree in streams that see only Q and U", "N", at_least=0, at_most=30
    )
    ground: float | None = setting(
        None,
        "ground pickup in I, Q and U at this resolution",
        "DEGREES",
        at_least=1e-12,
        at_most=360,
    )
    ground_directions: bool = setting(False, "let that pickup differ between the scan's directions")
    ground_bins: int = setting(
        0, "unpolarised ground pickup in so many bins of azimuth", "N", at_least=0, at_most=1000
    )
    hwp_harmonics: Sequence[int] = setting(
        (), "solve for these harmonics of the half-wave plate's angle", "N", at_least=1, at_most=64
    )
    hwp_drift: float | None = setting(
        None,
        "let their amplitudes drift, with knots so far apart",
        "SECONDS",
        above=0,
        at_most=1e12,
    )
    airmass: int = setting(
        0, "solve for a polynomial of this degree in airmass", "N", at_least=0, at_most=8
    )
    templates: Sequence[Any] = setting(
        (),
        "solve for these too: fields of aux, each with the scope stream, observation, detector or "
        "run; or in Python, Template objects",
        "NAME[:SCOPE]",
    )
    flatten: bool | Literal["auto"] = setting(
        "auto", "remove the gradient and curvature of I from a patch; auto: if they are atmosphere"
    )
    destripe_nside: int | None = setting(
        None, "resolution at which offsets are solved", "N", at_least=1, at_most=MAX_NSIDE
    )
    destripe_rcond: float | None = setting(
        None,
        "the cut on pixels while offsets are solved; by default rcond",
        "R",
        at_least=0,
        below=1,
    )
    mask_field: str | None = setting(
        None, "a field of aux: where it is not 0, samples are mapped but not used for noise", "NAME"
    )
    gap_fill: Literal["mean", "noise"] = setting(
        "mean", "fill gaps, for the filter method, with the expected noise or a realisation of it"
    )
    seed: int = setting(0, "of that realisation", "N", at_least=0, below=2**63)
    modes: int | None = setting(
        None, "shared modes to estimate; by default chosen from the data", "K", at_least=0
    )

    gains: Any = setting(
        "none",
        "none; fit, to measure each detector's gain in each chunk; or a table to divide by, which "
        "in Python may also be a dictionary by detector or a result's gains",
        "SOURCE",
    )
    dipole: Literal["none", "orbital", "total"] = setting(
        "none", "subtract the CMB dipole of the orbit, or that of the orbit and the Sun together"
    )

    fit: Sequence[Literal["gain", "angle", "efficiency", "lag", "pointing", "beam"]] = setting(
        (), "measure these for each detector against the sky, and correct for them"
    )
    fit_every: Any = setting(
        "run", "how long a fitted value holds: the run, an observation, or seconds", "INTERVAL"
    )
    fit_maps: Sequence[Any] = setting(
        (),
        "fit each detector's share of these maps of I, as for bandpass mismatch; in Python, a "
        "dictionary of files or arrays by name",
        "NAME=FILE",
    )
    audit: bool = setting(True, "test whether parts of the data disagree with the map, and how")

    solver: Literal["pcg", "minres"] = setting("pcg", "the iterative solver")
    tol: float = setting(1e-6, "stop at this |b - A x| / |b|", "T", above=0, below=1)
    max_iterations: int = setting(1000, "give up after this many", "N", at_least=1)
    threads: int = setting(1, "threads in each rank", "N", at_least=1, at_most=1024)
    memory: float | None = setting(
        None,
        "the limit of each rank; by default its share of the job's",
        "GB",
        above=0,
        at_most=1e6,
    )
    scratch: str | None = setting(
        None, "a folder on a local disk, for what does not fit; by default $TMPDIR", "DIR"
    )

    clean: bool = setting(True, "bridge short gaps, and take out glitches, steps and bad detectors")
    time_constant: float = setting(
        0.0, "deconvolve this lag from the detectors", "SECONDS", at_least=0, at_most=1e6
    )
    time_constants: Sequence[str] = setting(
        (), "other lags for some detectors; * and ? are wildcards", "NAME=SECONDS"
    )
    downsample: int = setting(
        1, "average this many samples into one", "N", at_least=1, at_most=1024
    )

    chunk: float | None = setting(
        None, "cut observations into equal pieces no longer than this", "SECONDS", above=0
    )
    detectors: Sequence[str] = setting(
        (), "use only these, by name or as band=f090; * and ? are wildcards", "NAME"
    )
    exclude: Sequence[str] = setting((), "leave these detectors out", "NAME")
    avoid: Sequence[Any] = setting(
        (), "flag the samples near these, which are named as for centre", "TARGET=DEGREES"
    )
    start: float | None = setting(None, "use samples from this time on", "SECONDS")
    stop: float | None = setting(None, "use samples before this time", "SECONDS")
    pair_difference: bool = setting(False, "map Q and U from the differences of detector pairs")
    split: Sequence[str] = setting(
        (),
        "also map these parts of the data, for null tests: halves, odd-even, detectors, direction, "
        "or by:COLUMN for a property",
        "SPLIT",
    )
    split_solve: Literal["joint", "independent"] = setting(
        "joint", "bin each part from the whole solution, or solve it on its own"
    )
    detector_sets: Sequence[str] = setting(
        (), "the parts of the detectors split, each as names joined by commas", "NAMES"
    )
    transfer: bool = setting(False, "also map a smooth test sky, to measure what is lost of it")
    transfer_skies: int = setting(1, "how many test skies to average", "N", at_least=1, at_most=1e4)
    noise_flips: int = setting(
        0, "measure the map's real noise from this many sign flips", "N", at_least=0, at_most=1e4
    )

    def __post_init__(self) -> None:
        given = [name for name in ("nside", "geometry", "car") if getattr(self, name) is not None]
        if not given:
            raise InputError("option 'nside' is required, or else 'geometry' or 'car'")
        if len(given) > 1:
            raise InputError(f"give {given[0]} or {given[1]}, not both")
        object.__setattr__(self, "gains", plain_gains(self.gains))
        object.__setattr__(self, "avoid", plain_zones(self.avoid))
        if self.centre is not None:
            object.__setattr__(self, "centre", plain_target(self.centre, "centre"))
        object.__setattr__(self, "split", tuple(map(split_name, self.split)))
        object.__setattr__(self, "fit_every", plain_interval(self.fit_every))
        check_map_names(self.fit_maps)
        if self.geometry is not None:
            object.__setattr__(self, "geometry", plain_geometry(self.geometry))
        for item in self.templates:
            if not (isinstance(item, str) or hasattr(item, "fingerprint")):
                raise InputError(
                    f"option 'templates' takes Template objects or names, not {item!r}"
                )
        for name in ("nside", "destripe_nside"):
            if (value := getattr(self, name)) and value & (value - 1):
                raise InputError(f"option '{name}' must be a power of 2, not {value}")
        for wrong, message in self._conflicts():
            if wrong:
                raise InputError(message)

    @property
    def nested(self) -> bool:
        """Whether results are in NESTED order, and not in RING order or a CAR image's rows."""
        return self.nest and self.nside is not None

    @property
    def has_templates(self) -> bool:
        given = self.ground, self.ground_bins, self.hwp_harmonics, self.airmass, self.templates
        return any(given) or self.poly_order is not None

    @property
    def solves_for_noise(self) -> bool:
        """Whether the method solves for the noise together with the sky."""
        return self.method in ("auto", "destripe", "ml")

    def check_matrix(self) -> None:
        """Refuse options under which there is no observation matrix."""
        if self.method != "filterbin":
            raise InputError(f"an observation matrix needs method 'filterbin', not '{self.method}'")
        if self.bands == "separate":
            raise InputError(
                "an observation matrix needs bands 'together'; select one band's detectors"
            )
        if self.flatten is True:
            raise InputError("a flattened map has no sparse observation matrix; leave flatten out")

    def check_output(self, output: OutputOptions) -> None:
        if output.save_matrix:
            self.check_matrix()
        if output.save_offsets and self.method not in ("auto", "destripe"):
            raise InputError(f"save_offsets needs method 'destripe', not '{self.method}'")
        if output.save_offsets and (self.ground or self.poly_order is not None):
            raise InputError(
                "save_offsets cannot hold the amplitudes of ground or poly_order, whose number "
                "depends on each detector's flags; use save_cleaned"
            )

    def portable(self) -> "MapOptions":
        """A copy with text for each template and array, to be compared, sent and recorded."""
        texts = (t if isinstance(t, str) else t.fingerprint() for t in self.templates)
        maps = tuple(map(str, named_maps(self.fit_maps)))
        return replace(self, templates=tuple(texts), fit_maps=maps)

    @property
    def has_higher_order(self) -> bool:
        """Whether each baseline has several functions."""
        return self.basis in ("legendre", "fourier")

    @property
    def seconds(self) -> float:
        """`baseline`, or what stands for it until it is chosen."""
        return 1.0 if self.baseline == "auto" else self.baseline

    def _conflicts(self) -> list[tuple[bool, str]]:
        """Combinations in which an option would otherwise be ignored."""
        method, start, stop = self.method, self.start, self.stop
        shaped = self.has_higher_order or (self.basis == "linear" and method != "ml")
        one_sky = {
            "transfer": self.transfer,
            "noise_flips": self.noise_flips,
            "gains 'fit'": self.gains == "fit",
            "split 'by:band'": "by:band" in self.split,
        }
        return [
            *(
                (self.bands == "separate" and bool(given), f"{name} needs bands 'together'")
                for name, given in one_sky.items()
            ),
            (
                method not in ("auto", "destripe") and shaped,
                f"basis '{self.basis}' needs method 'destripe', not '{method}'",
            ),
            (
                method not in ("auto", "destripe", "filterbin") and self.has_templates,
                "templates, poly_order, ground, ground_bins, hwp_harmonics and airmass need "
                f"method 'destripe' or 'filterbin', not '{method}'",
            ),
            (
                self.poly_order_qu is not None and self.poly_order is None,
                "option 'poly_order_qu' needs poly_order",
            ),
            (
                self.ground_directions and not self.ground,
                "option 'ground_directions' needs ground",
            ),
            (bool(self.ground and self.ground_bins), "give ground or ground_bins, not both"),
            (
                bool(self.hwp_drift and not self.hwp_harmonics),
                "option 'hwp_drift' needs hwp_harmonics",
            ),
            (
                self.gains == "fit" and "gain" in self.fit,
                "give gains 'fit' or fit 'gain', not both",
            ),
            (
                self.centre is not None and not {"lag", "pointing", "beam"}.isdisjoint(self.fit),
                "fit 'lag', 'pointing' and 'beam' cannot be combined with centre",
            ),
            (
                self.fit_every != "run" and not (self.fit or self.fit_maps),
                "option 'fit_every' needs fit or fit_maps",
            ),
            (
                self.flatten is True and (self.stokes == "QU" or self.pair_difference),
                "option 'flatten' needs a map of I",
            ),
            *(
                (
                    not self.solves_for_noise and getattr(self, name) is not None,
                    f"{name} needs method 'destripe' or 'ml', not '{method}'",
                )
                for name in ("destripe_nside", "destripe_rcond")
            ),
            (
                self.subpixel == "linear" and (not self.solves_for_noise or self.stokes == "QU"),
                "subpixel 'linear' needs a map of I, and method 'destripe' or 'ml'",
            ),
            (
                method in ("ml", "filter") and self.prior == "none",
                f"method '{method}' needs a noise model, so prior cannot be 'none'",
            ),
            (
                not self.solves_for_noise and self.prior == "correlated",
                f"prior 'correlated' needs method 'destripe' or 'ml', not '{method}'",
            ),
            (
                self.has_higher_order and self.prior == "correlated",
                f"prior 'correlated' needs basis 'constant' or 'linear', not '{self.basis}'",
            ),
            (
                not self.has_higher_order and bool(self.order),
                "option 'order' needs basis 'legendre' or 'fourier'",
            ),
            (
                self.modes is not None and self.prior not in ("auto", "correlated"),
                "option 'modes' needs prior 'correlated'",
            ),
            (
                self.gap_fill == "noise" and method != "filter",
                "option 'gap_fill' needs method 'filter'; the others do not fill gaps",
            ),
            (
                self.pair_difference and self.stokes not in (None, "QU"),
                f"pair differences hold no I, so stokes cannot be '{self.stokes}'",
            ),
            (
                start is not None and stop is not None and start >= stop,
                f"start ({start}) must come before stop ({stop})",
            ),
            (
                bool(self.detector_sets)
                and ("detectors" not in self.split or len(self.detector_sets) < 2),
                "option 'detector_sets' needs two or more sets, and split 'detectors'",
            ),
        ]
