"""What `mpmap map` writes, read with healpy and h5py."""

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from cli import scans
from cli.scans import difference, error, read, record, small_scan, write_scan
from launching import slow

ASTROPY_FRAMES = {"C": "icrs", "E": "barycentricmeanecliptic", "G": "galactic"}
NAMES = ["map.fits", "binned.fits", "hits.fits", "cov.fits", "rcond.fits"]


def binned(observations):
    """(3, pixels) in K, RING, by least squares in each pixel; and the hits."""
    joined = {
        key: np.concatenate([o[key][o["flags"] == 0] for o in observations])
        for key in ("theta", "phi", "psi", "signal")
    }
    pixels, psi = hp.ang2pix(scans.NSIDE, joined["theta"], joined["phi"]), joined["psi"]
    response = np.column_stack([np.ones_like(psi), np.cos(2 * psi), np.sin(2 * psi)])
    maps = np.full_like(scans.SKY, np.nan)
    for pixel in np.unique(pixels):
        here = pixels == pixel
        values = np.linalg.eigvalsh(response[here].T @ response[here])
        if values[0] / values[-1] >= 1e-3:
            maps[:, pixel] = np.linalg.lstsq(response[here], 1e-6 * joined["signal"][here])[0]
    return maps, np.bincount(pixels, minlength=maps.shape[1])


def rotated(observation, frame):
    """By astropy, which carries a point a small step along each polarisation direction."""
    from astropy.units import rad

    here = SkyCoord(observation["phi"] * rad, (np.pi / 2 - observation["theta"]) * rad)
    # A position angle runs from north towards east, and psi from south towards east.
    ahead = here.directional_offset_by((np.pi - observation["psi"]) * rad, 1e-5 * rad)
    here, ahead = (point.transform_to(ASTROPY_FRAMES[frame]) for point in (here, ahead))
    return observation | {
        "theta": np.pi / 2 - here.spherical.lat.rad,
        "phi": here.spherical.lon.rad,
        "psi": np.pi - here.position_angle(ahead).rad,
    }


@pytest.mark.parametrize("frame", "CEG")
def test_frames_rotate_pointing_and_polarisation(mapped, tod, frame):
    out = mapped(tod, "--coord", frame, "--method", "bin")
    maps, hits = binned([rotated(observation, frame) for observation in small_scan()])
    np.testing.assert_array_equal(read(out / "hits.fits")[0], hits)
    assert error(read(out / "map.fits"), maps) < 1e-5
    assert fits.getval(out / "map.fits", "COORDSYS", 1) == frame


@pytest.mark.parametrize("partial", ["--partial", "--no-partial"])
@pytest.mark.parametrize(("flag", "ordering"), [("--nest", "NESTED"), ("--no-nest", "RING")])
def test_every_layout_opens_with_plain_healpy(mapped, tod, usual, flag, ordering, partial):
    out = mapped(tod, flag, partial)
    for name in NAMES:
        values, cards = hp.read_map(out / name, h=True)
        header, seen = dict(cards), read(usual() / "hits.fits")[0] > 0
        assert (header["ORDERING"], header["POLCCONV"]) == (ordering, "COSMO")
        assert header["OBJECT"] == ("PARTIAL" if partial == "--partial" else "FULLSKY")
        np.testing.assert_array_equal(values[seen], hp.read_map(usual() / name)[seen])
        assert (values[~seen] <= 0).all()
    assert error(read(out / "binned.fits"), binned(small_scan())[0]) < 1e-9
    units = [fits.getval(out / name, "TUNIT2", 1) for name in ("map.fits", "cov.fits")]
    assert units == ["K", "K^2"]


def test_iau_negates_u_and_its_covariances(mapped, tod, usual):
    iau, cosmo = mapped(tod, "--polconv", "IAU"), usual()
    for name, signs in {"map.fits": [1, 1, -1], "cov.fits": [1, 1, -1, 1, -1, 1]}.items():
        np.testing.assert_array_equal(read(iau / name), np.c_[signs] * read(cosmo / name))
        assert fits.getval(iau / name, "POLCCONV", 1) == "IAU"


def contents(path):
    """Every dataset of a file of streams, by chunk, name and detector."""
    with h5py.File(path) as file:
        return {
            (chunk, name, detector): group[name][row]
            for chunk, group in file["chunks"].items()
            for name in group
            for row, detector in enumerate(group["detectors"].asstr())
            if name != "detectors"
        }


@pytest.mark.parametrize("ranks", [2, slow(5)])
def test_saved_streams_do_not_depend_on_the_ranks(mpmap_command, mapped, tod, tmp_path, ranks):
    flags = ["--save-offsets", "--save-cleaned", "--tol", 1e-11, "--chunk", 120]
    done = mpmap_command("map", tod, *flags, "--nside", 16, "--out", tmp_path, ranks=ranks)
    assert done.returncode == 0, done.stderr
    alone = mapped(tod, *flags)
    assert difference(tmp_path, alone) < 1e-8
    for name, count in {"offsets.h5": 24, "cleaned.h5": 48}.items():
        many, one = contents(tmp_path / name), contents(alone / name)
        assert list(many) == list(one) and len(one) == count
        for key, values in one.items():
            np.testing.assert_allclose(many[key], values, rtol=0, atol=1e-12)


@pytest.mark.parametrize("method", ["destripe", "ml", "filter"])
def test_cleaned_streams_bin_to_the_map(mapped, tod, method):
    out = mapped(tod, "--save-cleaned", "--method", method, "--tol", 1e-9, "--subpixel", "none")
    with h5py.File(out / "cleaned.h5") as file:
        assert file.attrs["mpmap_cleaned_version"] == 1
        cleaned = [
            observation | {"signal": 1e6 * group["signal"][:], "flags": group["flags"][:]}
            for observation, group in zip(small_scan(), file["chunks"].values(), strict=True)
        ]
    assert error(read(out / "map.fits"), binned(cleaned)[0]) < 1e-6
    assert error(read(out / "map.fits"), read(out / "binned.fits")) > 0.1


def test_offsets_are_what_cleaning_took_out(mapped, tod):
    out = mapped(tod, "--save-cleaned", "--save-offsets")
    key = "000001", "offsets", "c"
    taken = (
        1e-6 * small_scan()[1]["signal"][2] - contents(out / "cleaned.h5")[key[0], "signal", "c"]
    )
    np.testing.assert_allclose(contents(out / "offsets.h5")[key].repeat(10), taken, atol=1e-15)


def test_samples_that_are_not_finite_are_flagged_and_counted(mpmap, mapped, tmp_path):
    bad, flagged = small_scan(), small_scan()
    bad[0]["flags"][1, 100:110], flagged[0]["flags"][1, 100:110] = [0] * 7 + [1] * 3, 1
    bad[0]["signal"][1, 100:110] = [np.inf, -np.inf] + [np.nan] * 8
    done = mpmap("map", write_scan(tmp_path / "bad", bad), "--nside", 16, "--out", tmp_path)
    assert "7 unflagged samples are NaN or infinite" in done.stderr
    assert record(tmp_path)["data"]["invalid_samples"] == 7
    assert difference(tmp_path, mapped(write_scan(tmp_path / "flagged", flagged))) < 1e-9


MASKS = {
    "ring": {},
    "nested": {"nest": True},
    "finer": {"nside": 64},
    "bytes": {"dtype": np.uint8},
    "integers": {"dtype": np.int32, "nside": 32, "nest": True},
    "partial": {"partial": True},
    "galactic": {"coord": "G", "nside": 64},
    "ecliptic": {"coord": "E"},
}


SOURCE = hp.ang2vec(43, 22, lonlat=True)


def offsets_in(out):
    values = np.concatenate(list(contents(out / "offsets.h5").values()))
    return values - values.mean()


@pytest.fixture(scope="module")
def with_a_source(tmp_path_factory, mapped):
    """The folder of such a scan, and its offsets without a mask."""
    bright = small_scan()
    for o in bright:
        near = hp.ang2vec(o["theta"].ravel(), o["phi"].ravel()) @ SOURCE > np.cos(np.radians(1))
        o["signal"] += 1e5 * near.reshape(o["signal"].shape)
    folder = write_scan(tmp_path_factory.mktemp("bright"), bright)
    return folder, offsets_in(mapped(folder, "--save-offsets", "--subpixel", "none"))


@pytest.mark.parametrize("form", MASKS)
def test_a_mask_in_any_form_keeps_a_source_out_of_the_offsets(
    mapped, tod, with_a_source, tmp_path, form
):
    given = {"nside": 8, "nest": False, "dtype": np.float32, "coord": "C"} | MASKS[form]
    nside, (bright, unmasked) = given.pop("nside"), with_a_source
    place = hp.Rotator(coord=["C", given["coord"]])(SOURCE)
    mask = np.ones(12 * nside**2)
    hole = hp.query_disc(nside, place, np.radians(1.1), inclusive=True, nest=given["nest"])
    mask[hole] = hp.UNSEEN if form == "partial" else 0
    hp.write_map(tmp_path / "mask.fits", mask, **given)
    flags = ["--save-offsets", "--no-audit", "--mask", tmp_path / "mask.fits"]
    clean, masked = (offsets_in(mapped(folder, *flags)) for folder in (tod, bright))
    assert np.abs(masked - clean).max() < 1e-6 * clean.std()
    assert np.abs(unmasked - clean).max() > clean.std()
