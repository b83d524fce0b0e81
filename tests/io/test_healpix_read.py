"""Reading files that healpy, astropy and other map-makers wrote."""

import gzip
import tracemalloc

import healpy
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_array_equal

from mpmap.errors import InputError
from mpmap.io.maps import read as healpix
from mpmap.io.maps.read import UNSEEN, read_healpix


def table(path, columns, primary=None, **cards):
    hdu = fits.BinTableHDU.from_columns(columns)
    cards = {"ORDERING": "NESTED", "NSIDE": 1} | cards
    hdu.header.update({key: value for key, value in cards.items() if value is not None})
    fits.HDUList([fits.PrimaryHDU(primary), hdu]).writeto(path)
    return path


def column(values=range(12), form="D", name="T", **options):
    return fits.Column(name, form, array=np.array(values), **options)


@pytest.mark.parametrize("name", ["map.fits", "map.fits.gz"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("nest", [False, True])
def test_files_of_healpy(tmp_path, monkeypatch, nest, partial, dtype, name):
    monkeypatch.setattr(healpix, "_PIECE_BYTES", 5000)
    random = np.random.default_rng(1)
    maps = random.normal(size=(3, 3072)).astype(dtype)
    seen = random.random(3072) < 0.3
    maps[:, ~seen] = UNSEEN
    stored = maps if nest else maps[:, healpy.ring2nest(16, np.arange(3072))]
    options = {"coord": "G", "column_units": "mK", "extra_header": [("POLCCONV", "IAU")]}
    healpy.write_map(tmp_path / name, stored, nest=nest, partial=partial, dtype=dtype, **options)
    file = read_healpix(tmp_path / name)
    assert_array_equal(file.pixels, np.flatnonzero(seen))
    assert_array_equal(file.maps, maps[:, seen].astype(np.float64), strict=True)
    assert (file.nside, file.frame, file.unit, file.polconv) == (16, "G", "mK", "IAU")


@pytest.mark.parametrize(
    ("dtype", "form", "zero"),
    [
        ("?", "L", None),
        ("u1", "B", None),
        ("i2", "I", None),
        ("u2", "I", 2**15),
        ("i4", "J", None),
        ("i8", "K", None),
        ("u8", "K", 2**63),
    ],
)
def test_integer_masks_keep_their_zeros_and_ones(tmp_path, dtype, form, zero):
    mask = (np.arange(12) % 2).astype(dtype)
    file = read_healpix(table(tmp_path / "m.fits", [column(mask, form, bzero=zero)]))
    assert_array_equal(file.maps, [np.arange(12) % 2])
    assert (file.frame, file.unit, file.polconv) == (None, "", "COSMO")


def test_null_and_scaled_integers(tmp_path):
    path = table(tmp_path / "m.fits", [column(form="J", null=3)], TSCAL1=0.5, TZERO1=10)
    assert_array_equal(read_healpix(path).maps, [10 + 0.5 * np.delete(np.arange(12), 3)])


def test_a_pixel_stays_if_any_float_column_has_a_value(tmp_path):
    first, second = np.ones((2, 12))
    first[:2], second[1:3] = UNSEEN, np.nan
    columns = [column(first), column(second, name="Q"), column(form="K", name="HITS")]
    path = table(tmp_path / "m.fits", columns)
    file = read_healpix(path)
    assert_array_equal(file.pixels[:3], [0, 2, 3])
    assert_array_equal(file.maps[:, :3], [[np.nan, 1, 1], [1, np.nan, 1], [0, 2, 3]])
    assert_array_equal(read_healpix(path, columns=1).pixels, range(2, 12))


def test_loose_headers(tmp_path):
    cards = {"NSIDE": None, "ORDERING": "nest", "COORDSYS": "Equatorial", "BUNIT": "uK"}
    file = read_healpix(table(tmp_path / "m.fits", [column()], np.ones((30, 30)), **cards))
    assert (file.nside, file.frame, file.unit) == (1, "C", "uK")
    assert_array_equal(file.maps, [range(12)])


@pytest.mark.parametrize(
    ("cards", "frame"),
    [
        ({"COORDSYS": "J2000", "POLCCONV": "UNKNOWN"}, "C"),
        ({"COORDSYS": "none", "POLCCONV": "N/A"}, None),
        ({"COORDSYS": "Galactic", "NOTE": "version: 2"}, "G"),
    ],
)
def test_masks_that_healpy_opens(tmp_path, cards, frame):
    others = [column(["patch"] * 12, "5A", "NAME"), column(np.ones(12, complex), "M", "Z")]
    path = table(tmp_path / "m.fits", [column(), *others, column(range(1, 13), name="B")], **cards)
    file = read_healpix(path, columns=1)
    assert_array_equal(file.maps[0], healpy.read_map(path, nest=True))
    assert file.frame == frame
    if frame:
        assert_array_equal(read_healpix(path).maps, [range(12), range(1, 13)])


def test_cards_that_break_the_standard_are_passed_over(tmp_path):
    path = table(tmp_path / "m.fits", [column()], OBSERVER="abcdefgh", NOTE="abcdefg")
    data = (
        path.read_bytes()
        .replace(b"'abcdefgh'", b"'caf\xe9 \t''x")
        .replace(b"'NESTED  '", b"NESTED    ")
    )
    path.write_bytes(data.replace(b"NOTE    = ", b"no te = '' "[:10]))
    assert_array_equal(read_healpix(path).maps, [range(12)])


def test_files_of_other_programs(shared):
    paths = [path for path in sorted(shared.glob("**/*.fits")) if len(fits.info(path, False)) > 1]
    assert len(paths) > 10
    for path in paths:
        expected = np.atleast_2d(healpy.read_map(path, None, np.float64, nest=True))
        file = read_healpix(path)
        assert_array_equal(file.pixels, np.flatnonzero(expected[0] != UNSEEN))
        assert_array_equal(file.maps, expected[:, file.pixels])


PARTIAL = {"INDXSCHM": "EXPLICIT"}


@pytest.mark.parametrize(
    ("columns", "cards", "cause"),
    [
        ([column()], {"ORDERING": None}, "ORDERING .* missing"),
        ([column()], {"ORDERING": "NUNIQ"}, "ORDERING .* NUNIQ"),
        ([column()], {"NSIDE": 2}, "not a full sky at NSIDE 2"),
        ([column()], {"NSIDE": "fine"}, "NSIDE must be a whole number"),
        ([column(range(108))], {"NSIDE": 3}, "power of 2"),
        ([column()], {"COORDSYS": "HORIZON"}, "COORDSYS"),
        ([column(), column(name="U")], {"POLCCONV": "OTHER"}, "POLCCONV"),
        ([column()], {"PIXTYPE": "CAR"}, "PIXTYPE"),
        ([column()], {"INDXSCHM": "IMPLICIT", "OBJECT": "PARTIAL"}, "IMPLICIT"),
        ([column(["a"] * 12, "1A")], {}, "real numbers"),
        ([column(), column(name="Q")], PARTIAL, "does not hold pixel numbers"),
        ([column([1], "J", "PIXEL")], PARTIAL, "no map"),
        ([column([1, 1], "J", "PIXEL"), column([1, 2])], PARTIAL, "more than once"),
        ([column([12], "J", "PIXEL"), column([1])], PARTIAL, "do not exist"),
        ([column([1], "J", "PIXEL"), column([1])], PARTIAL | {"NSIDE": None}, "NSIDE .* missing"),
    ],
)
def test_ambiguous_files_are_refused(tmp_path, columns, cards, cause):
    with pytest.raises(InputError, match=rf"odd\.fits.*{cause}"):
        read_healpix(table(tmp_path / "odd.fits", columns, **cards))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: b"", "not a FITS file"),
        (lambda data: b"\x89HDF" + data, "not a FITS file"),
        (lambda data: data[:100], "truncated"),
        (lambda data: data[:2880], "no table"),
        (lambda data: data[:4000], "truncated"),
        (lambda data: data[:5800], "truncated"),
        (lambda data: gzip.compress(data)[:-20], "gzip"),
        (lambda data: gzip.compress(data)[:-8] + bytes(8), "gzip"),
    ],
)
def test_damaged_files_are_refused(tmp_path, damage, cause):
    path = table(tmp_path / "odd.fits", [column()])
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=rf"odd\.fits.*{cause}"):
        read_healpix(path)


def test_missing_files_and_folders_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"none\.fits.*No such file"):
        read_healpix(tmp_path / "none.fits")
    with pytest.raises(InputError, match="directory"):
        read_healpix(tmp_path)


def test_memory_follows_the_valid_pixels(tmp_path, monkeypatch):
    monkeypatch.setattr(healpix, "_PIECE_BYTES", 1 << 16)
    values = np.full(12 * 256**2, UNSEEN)
    values[::1000] = 1
    healpy.write_map(tmp_path / "m.fits", values, dtype=np.float64)
    tracemalloc.start()
    file = read_healpix(tmp_path / "m.fits")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(file.pixels) == 787 and peak < values.nbytes / 8
