"""How much of the sky a map holds, by multipole."""

from collections.abc import Mapping
from dataclasses import dataclass

from mpmap._core.arrays import Array


@dataclass(frozen=True, eq=False)
class TransferFunction:
    """The response of a run to a smooth test sky, against that sky's mean over each pixel.

    Its tables have the key "I" and, if Q and U were mapped, "P", with a value for each band.

    Attributes
    ----------
    edges : array
        Band b holds the multipoles from `edges[b]` up to, but without, `edges[b + 1]`.
    amplitude, error
        The map's cross-spectrum with the test sky over the sky's spectrum, and its standard error.
    power
        The map's spectrum over the sky's. Divide measured spectra by this.
    skies : int
        How many test skies were mapped.
    converged : bool
        Whether all their solves were.
    mixing : array (2, 2, bands) or None
        The power of E and B (first axis) in the map, for unit power of E and B (second axis) in
        the sky. Only `method="filterbin"` measures it.

    Examples
    --------
    >>> import numpy as np, mpmap
    >>> theta, phi = np.random.default_rng(0).uniform(1.0, 1.3, (2, 100_000))
    >>> scan = mpmap.Observation(
    ...     signal=0 * phi, theta=theta, phi=phi, sample_rate=1.0, noise=mpmap.OneOverF(1.0)
    ... )
    >>> found = mpmap.make_map([scan], nside=64, method="bin", transfer=True).transfer
    >>> bool(abs(found.amplitude["I"] - 1).max() < 0.02)
    True
    """

    edges: Array
    amplitude: Mapping[str, Array]
    error: Mapping[str, Array]
    power: Mapping[str, Array]
    skies: int
    converged: bool
    mixing: Array | None = None

    @property
    def ell(self) -> Array:
        """The middle of each band."""
        return (self.edges[:-1] + self.edges[1:] - 1) / 2
