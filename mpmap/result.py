"""What map-making returns."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from mpmap._core.arrays import Array
from mpmap._core.finding import Finding
from mpmap._core.fitted import Fitted
from mpmap._core.gains import Gain
from mpmap._core.remainder import Remainder
from mpmap._core.settings import build
from mpmap.errors import InputError, suggestion
from mpmap.options import OutputOptions
from mpmap.pixels.car.grid import Car
from mpmap.pixels.healpix.grid import Healpix
from mpmap.pixels.healpix.table import UNSEEN
from mpmap.pixels.noise_spectrum import NoiseSpectrum
from mpmap.pixels.protocol import Pixelisation
from mpmap.pixels.transfer import TransferFunction
from mpmap.tod.selection import LeftOut

_ARRAYS = ("maps", "binned", "covariance", "hits", "rcond")


class Writer(Protocol):
    """What a result keeps of its run, so that it can be written."""

    def write(self, result: "MapResult", output: OutputOptions) -> None: ...


@dataclass(frozen=True, kw_only=True, eq=False)
class MapResult:
    """Maps of the components `stokes`, at ascending pixels in the ordering that was asked for.

    With `gather=False` the arrays hold only this rank's share of the pixels.

    Attributes
    ----------
    pixels, maps, binned, covariance
        The solved pixels (n), their values (len(stokes), n) with and without the noise removed,
        and the upper triangle of their white-noise covariance.
    observed, hits, rcond
        Every pixel that was hit, with its samples and its ratio of eigenvalues.
    converged, iterations, residuals
        The solver's history.
    warnings, left_out, invalid_samples
        What may be wrong, and what took no part.
    splits
        The results of any splits, by name.
    bands
        Under `bands="separate"`, each band's result by name. This one then has no pixels.
    labels
        What a band's or a part's map holds, under the keys "band", "split" and "detector".
    fitted
        Records of parameter, detector, observation, start, stop, index, value and error.
    audit
        The ways in which parts of the data disagree, as records of cause, detectors, observations,
        size, error, effect, remedy and text.
    transfer
        The response to the sky by multipole, if the option `transfer` is set.
    noise_spectrum
        The map's real noise by multipole, if the option `noise_flips` is set.

    Examples
    --------
    >>> import mpmap
    >>> data = mpmap.Observation(
    ...     signal=[1.0, 3.0, 5.0], pixels=[2, 2, 7], sample_rate=1.0, noise=mpmap.OneOverF(1.0)
    ... )
    >>> result = mpmap.make_map([data], nside=1, method="bin")
    >>> result.pixels, result.maps, result.hits
    (array([2, 7]), array([[2., 5.]]), array([2, 1]))
    >>> result.full_sky(fill=0.0)
    array([[0., 0., 2., 0., 0., 0., 0., 5., 0., 0., 0., 0.]])
    """

    pixels: Array
    """(n): the pixels that were solved."""
    maps: Array
    """(len(stokes), n), in `unit`."""
    binned: Array | None
    """The same with no noise removed. Parts of a joint split and null maps have none."""
    covariance: Array
    """(6, 3 or 1, n): the upper triangle, row by row, of each pixel's white-noise covariance."""
    observed: Array
    """The pixels that were hit, including those that were then cut."""
    hits: Array
    """(len(observed)): unflagged samples."""
    rcond: Array
    """(len(observed)): smallest over largest eigenvalue."""
    nside: int | None
    """None for CAR, whose pixels are places in the flattened image."""
    nest: bool
    stokes: str
    coord: str | None
    polconv: str
    unit: str
    zero_mean: str = ""
    """The components whose mean the data do not tell, so that it is set to zero."""
    flattened: bool = False
    """Whether the gradient and the curvature of I across the patch have been removed."""
    chosen: Mapping[str, Any] = field(default_factory=dict)
    """The method, prior, baseline, basis and subpixel that were used, and "why"."""
    converged: bool = True
    residuals: tuple[float, ...] = ()
    """|b - A x| / |b| after each iteration."""
    invalid_samples: int = 0
    """Unflagged samples that were left out because they, or their pointing, were not finite."""
    left_out: tuple[LeftOut, ...] = ()
    splits: Mapping[str, "MapResult"] = field(default_factory=dict)
    """The parts of each split, as "halves-1", and its null map, as "halves-null"."""
    bands: Mapping[str, "MapResult"] = field(default_factory=dict)
    """Each band's maps and splits, if the bands were solved separately."""
    labels: Mapping[str, str] = field(default_factory=dict)
    """Such as {"band": "f090", "split": "pwv <= 1.2"}. They are also cards of the FITS headers."""
    parts: Mapping[str, "MapResult"] = field(default_factory=dict, repr=False)
    """With the option `each`: the maps of which this is the sum, by names such as "scan1_w1"."""
    stages: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """Time, communication and memory of each stage, on the rank where each was largest."""
    warnings: tuple[str, ...] = ()
    transfer: TransferFunction | None = None
    noise_spectrum: NoiseSpectrum | None = None
    gains: tuple[Gain, ...] = ()
    """Those that were fitted, one for each detector and chunk."""
    fitted: tuple[Fitted, ...] = ()
    """The amplitudes of the templates, and the fitted instrument, with errors, in time order."""
    centre: str | None = None
    """The target at longitude and latitude 0, under the option `centre`. `coord` is then None."""
    audit: tuple[Finding, ...] = ()
    """What the audit has found, the worst first. Each is among the warnings too."""
    off_map_samples: int = 0
    """Unflagged samples that fell outside the map, or had a negative pixel number."""
    pixelisation: Pixelisation | None = field(default=None, repr=False)
    """Not public. None for HEALPix."""
    remainder: Remainder | None = field(default=None, repr=False)
    """Not public."""
    writer: Writer | None = field(default=None, repr=False)
    """Not public."""

    @property
    def iterations(self) -> int:
        return len(self.residuals)

    @property
    def grid(self) -> Pixelisation:
        """Not public."""
        return self.pixelisation or Healpix(self.nside or 1, self.coord)

    @property
    def geometry(self) -> tuple[tuple[int, ...], Any] | None:
        """Of a CAR map: its shape (ny, nx) and astropy WCS, as pixell takes them."""
        return (self.grid.shape, self.grid.wcs()) if isinstance(self.grid, Car) else None

    def full_sky(self, name: str = "maps", fill: float | None = None) -> Array:
        """One of the arrays on the whole map: (..., pixels) for healpy, (..., ny, nx) for pixell.

        Parameters
        ----------
        name : "maps", "binned", "covariance", "hits" or "rcond"
        fill : float
            For pixels without a value, by default healpy's UNSEEN, or 0 for CAR. Their hits are 0.
        """
        if self.bands:
            raise InputError(
                f"each band has its own map, such as bands[{next(iter(self.bands))!r}]"
            )
        if name not in (present := [one for one in _ARRAYS if getattr(self, one) is not None]):
            raise InputError(f"this result has no array '{name}'; {suggestion(name, present)}")
        values = getattr(self, name)
        fill = (UNSEEN if self.nside else 0.0) if fill is None else fill
        shape = (*values.shape[:-1], math.prod(self.grid.shape))
        whole = np.full(shape, 0 if name == "hits" else fill, values.dtype)
        whole[..., self.observed if name in ("hits", "rcond") else self.pixels] = values
        return whole.reshape(*values.shape[:-1], *self.grid.shape)

    def write(
        self,
        folder: str | os.PathLike[str],
        *,
        partial: bool = False,
        overwrite: bool = False,
        single_precision: bool = False,
    ) -> None:
        """Write what `mpmap map` writes, run.json included. Every rank that mapped must call it.

        Parameters
        ----------
        folder : path
            It is made if need be, and receives all the files or none.
        partial : bool
            Write only the observed pixels.
        overwrite : bool
            Replace earlier results.
        single_precision : bool
            Write real numbers in 4 bytes.
        """
        if self.writer is None:
            raise InputError(
                "only a whole result of make_map, MapMaker.solve or coadd can be written"
            )
        given = {"out": folder, "partial": partial, "overwrite": overwrite}
        given["single_precision"] = single_precision
        self.writer.write(self, build(OutputOptions, given))
