"""What map-making needs to know of a way to divide the sky."""

from collections.abc import Hashable, Sequence
from typing import Protocol, Self

from mpmap._core.arrays import Array
from mpmap.pixels.fits import Cards, Column, FileSpec, Layout


class Pixelisation(Hashable, Protocol):
    """Pixels numbered from 0 to `count`, such that close numbers are mostly close on the sky.

    Directions and attitudes are given in `frame`. The pixel of one that is off the map is -1.
    """

    @property
    def frame(self) -> str | None:
        """C, E or G. Without a frame, pointing is not rotated."""

    @property
    def count(self) -> int: ...

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array that holds a whole map."""

    @property
    def products(self) -> tuple[str, ...]:
        """The further maps that its users expect of a run: any of ivar, wmap and weights."""

    @property
    def resolution(self) -> float:
        """The root of a typical pixel's area, in radians."""

    def __str__(self) -> str:
        """As messages name it, such as "nside 512"."""

    def project(
        self, attitude: Array, hwp: Array, offset: Array, gain: complex
    ) -> tuple[Array, Array]:
        """The pixels (n) and I, Q, U weights (n, 3) of the detector at `attitude` x `offset`.

        `attitude` is (4, n). The weights of Q + iU are exp(2i psi) times `gain` times `hwp`
        (2, n; real and imaginary parts). They are NaN where the attitude is no rotation.
        """

    def pixels_at(self, theta: Array, phi: Array) -> Array:
        """The pixels at colatitudes in [0, pi] and finite longitudes, in radians."""

    def offsets(self, directions: Array, pixels: Array) -> Array:
        """(n, 2): where unit vectors (3, n) lie in their `pixels`, from -1/2 to 1/2 along each
        side. Both have zero mean over a pixel's area. They are finite whatever the direction."""

    def centres(self, pixels: Array) -> Array:
        """The centres of `pixels`, as unit vectors (3, n)."""

    def coarsen(self, pixels: Array, halvings: int) -> Array:
        """The compact patches of 2^halvings pixels that hold `pixels`. The last pixel's has the
        largest number."""

    def refined(self) -> Self:
        """The same grid with each pixel divided in four."""

    def to_rows(self, pixels: Array) -> Array:
        """The pixels' positions in a flattened map with rows of equal latitude, such as RING."""

    def from_rows(self, numbers: Array) -> Array:
        """The inverse of `to_rows`."""

    def file_spec(
        self, pixels: Array, columns: Sequence[Column], layout: Layout, cards: Cards
    ) -> FileSpec:
        """The FITS file of `columns` on `pixels`, with further `cards` in its header."""
