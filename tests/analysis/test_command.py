"""`mpmap spectra`, on files that healpy writes."""

import argparse
import subprocess
import sys
from pathlib import Path

import healpy as hp
import matplotlib
import numpy as np
import pytest
from astropy.io import fits

from mpmap.analysis.spectra import (
    Bins,
    Disc,
    SpectrumEstimator,
    disc_window,
    largest_disc,
    mask_window,
    read_spectra,
)
from mpmap.analysis.spectra.files import read_beam, read_map
from mpmap.cli import spectra as command
from mpmap.errors import InputError
from mpmap.parallel.communicator import Communicator

NSIDE = 16
PIXELS = disc_window(NSIDE, Disc(60, -45, 50), 0).pixels
A, B = np.random.default_rng(0).normal(size=(2, 3, len(PIXELS)))
BINS = Bins((2, 11, 21, 33))


def write(name, maps, pixels=PIXELS, nside=NSIDE, unit="uK", **options):
    full = np.full((len(maps), 12 * nside**2), hp.UNSEEN)
    full[:, hp.nest2ring(nside, pixels)] = maps
    hp.write_map(name, full, dtype=np.float64, column_units=unit, **{"coord": "C", **options})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("a.fits", A)
    write("b.fits", B * [[1e-3], [1e-3], [-1e-3]], unit="mK", extra_header=[("POLCCONV", "IAU")])


@pytest.fixture
def unplotted(monkeypatch):
    monkeypatch.setattr("mpmap.analysis.spectra.plot.plot_spectra", lambda *_: None)


def spectra(line, out="spectra.txt"):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    assert command.run(parser.parse_args([*line.split(), "--out", out]), Communicator()) == 0
    return read_spectra(out)


def usual_estimator(**options):
    return SpectrumEstimator(
        disc_window(NSIDE, largest_disc(NSIDE, PIXELS), 21.99), BINS, **options
    )


def assert_same(result, expected):
    assert result.bins == expected.bins
    np.testing.assert_allclose(result.values, expected.values, rtol=1e-7, atol=1e-12)


def test_defaults_on_two_ranks_give_one_table_and_a_plot(mpmap_command):
    done = mpmap_command("spectra", "a.fits", ranks=2)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("wrote 3 bins") == 1
    assert_same(read_spectra("spectra.txt"), usual_estimator().estimate(PIXELS, A))
    assert read_spectra("spectra.txt").unit == "uK"
    assert Path("spectra.png").read_bytes().startswith(b"\x89PNG")


def test_the_module_imports_nothing_heavy():
    code = "import sys, mpmap.cli.spectra; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_cross_spectra_convert_units_and_conventions_under_two_windows(unplotted):
    result = spectra(
        "a.fits b.fits --centre 60 -45 --radius 45 --taper 30 15 --taper-until 10 --fwhm 200 "
        "--pixel-window --bins 2 11 16 --lmax 30 --quantity Cl --pure EB"
    )
    disc = Disc(60, -45, 45)
    windows = {2: disc_window(NSIDE, disc, 30), 11: disc_window(NSIDE, disc, 15)}
    bins = Bins((2, 11, 16, 31), "Cl")
    estimator = SpectrumEstimator(windows, bins, pure="EB", beam=200, pixel_window=True)
    assert_same(result, estimator.cross((PIXELS, A), (PIXELS, B)))


def test_a_mask_is_cut_to_the_observed_pixels(unplotted):
    everywhere, beam = np.arange(12 * NSIDE**2), np.linspace(1, 0.5, 48)
    write("mask.fits", [everywhere != PIXELS[40]], everywhere)
    np.savetxt("beam.txt", np.transpose([np.arange(48), beam]))
    window = mask_window(NSIDE, np.delete(PIXELS, 40), 20)
    expected = SpectrumEstimator(window, BINS, beam=beam).estimate(PIXELS, A)
    assert_same(spectra("a.fits --mask mask.fits --taper 20 --beam beam.txt"), expected)


def test_a_full_sky_of_temperature_alone_needs_no_window(unplotted):
    sky = np.random.default_rng(1).normal(size=12 * NSIDE**2)
    hp.write_map("t.fits", sky)
    result = spectra("t.fits --quantity Cl --bins 2 12 --lmax 21")
    np.testing.assert_allclose(result.tt, hp.anafast(sky)[2:22].reshape(2, 10).mean(axis=1), 0.02)
    assert not result.values[1:].any()


def test_the_noise_bias_comes_from_maps_or_a_table(unplotted):
    write("n.fits", B)
    estimator = usual_estimator()
    expected = estimator.estimate(PIXELS, A) - estimator.estimate(PIXELS, B)
    assert_same(spectra("a.fits --noise-maps b.fits n.fits", "one.txt"), expected)
    spectra("n.fits", "noise.txt")
    assert_same(spectra("a.fits --noise-spectra noise.txt", "two.txt"), expected)
    with pytest.raises(InputError, match="different windows, beams"):
        spectra("a.fits --noise-spectra noise.txt --fwhm 60")


@pytest.mark.parametrize("name", ["spectra.txt", "spectra.png"])
def test_nothing_is_replaced_unasked(name):
    Path(name).write_text("precious")
    with pytest.raises(InputError, match="--overwrite"):
        spectra("a.fits")
    assert Path(name).read_text() == "precious"
    spectra("a.fits --overwrite")
    assert Path(name).read_bytes() != b"precious"


@pytest.mark.parametrize(
    ("line", "other", "message"),
    [
        ("absent.fits", {}, "absent.fits"),
        ("a.fits --radius 60", {}, "no value in"),
        ("a.fits --centre 240 45", {}, "not observed"),
        ("a.fits --centre 60", {}, "latitude"),
        ("a.fits --taper 30 15", {}, "taper_until"),
        ("a.fits --taper 0", {}, "tapered"),
        ("a.fits --mask c.fits --radius 5", {}, "not both"),
        ("a.fits --beam c.fits", {}, "not a t(able|ext file)"),
        ("a.fits --noise-spectra c.fits", {}, "not a table"),
        ("a.fits b.fits --noise-maps c.fits", {}, "cross-spectra"),
        ("a.fits c.fits", {"nside": 32}, "nside 32"),
        ("a.fits c.fits", {"coord": "G"}, "frame G"),
        ("a.fits c.fits", {"unit": "Jy"}, "units"),
        ("a.fits --noise-maps c.fits", {"pixels": np.arange(len(PIXELS))}, "c.fits: the map"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(line, other, message):
    write("c.fits", B, **other)
    with pytest.raises(InputError, match=message):
        spectra(line)
    assert not list(Path().glob("spectra.*"))


def test_a_users_latex_setting_does_not_reach_the_plot():
    spectra("a.fits", "plain.txt")
    with matplotlib.rc_context({"text.usetex": True}):
        spectra("a.fits")
    assert Path("spectra.png").read_bytes() == Path("plain.png").read_bytes()


def test_the_table_outlives_a_plot_that_fails(monkeypatch):
    monkeypatch.setattr("mpmap.analysis.spectra.plot.plot_spectra", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        spectra("a.fits")
    assert read_spectra("spectra.txt").bins == BINS


@pytest.mark.parametrize(
    ("encoding", "separator"),
    [("utf-8-sig", " "), ("utf-16", "\t"), ("cp1252", ","), ("utf-8", ";")],
)
def test_a_beam_saved_on_windows(encoding, separator):
    text = "# 30\N{DEGREE SIGN}\r\n0|1.0\r\n1|0.5\r\n\r\n".replace("|", separator)
    Path("beam.txt").write_bytes(text.encode(encoding))
    assert read_beam("beam.txt").tolist() == [[1.0, 0.5]]


@pytest.mark.parametrize("row", ["1 0,5", "1;0,5", "1,,", "1 0.5 0.5", "1 0.5 #N/A", "l B"])
def test_a_faulty_row_of_a_beam_is_named(row):
    Path("beam.txt").write_text(f"0 1\n{row}\n")
    with pytest.raises(InputError, match="line 2"):
        read_beam("beam.txt")


@pytest.mark.parametrize("name", ["beam.txt.gz", "beam.txt.bz2", "beam.txt.xz"])
def test_a_compressed_beam(name):
    np.savetxt(name, [[0, 1], [1, 0.5]])
    assert read_beam(name).tolist() == [[1.0, 0.5]]
    Path(name).write_bytes(Path(name).read_bytes()[:-9])
    with pytest.raises(InputError, match="truncated or damaged"):
        read_beam(name)


COUNTS = np.arange(len(PIXELS)) % 7 + 1.0


@pytest.mark.parametrize(
    ("names", "maps", "rows"),
    [
        ("TEMPERATURE N_OBS", [A[0], COUNTS], [0]),
        ("I_STOKES HITS II_COV", [A[0], COUNTS, B[0]], [0]),
        ("Q_STOKES U_STOKES", A[1:], [1, 2]),
        ("Q U HITS", [*A[1:], COUNTS], [1, 2]),
        ("I HITS I_RMS U_POLARISATION Q-POL", [A[0], COUNTS, B[0], A[2], A[1]], [0, 1, 2]),
        ("COLUMN_1 COLUMN_2 COLUMN_3 COLUMN_4", [*A, COUNTS], [0, 1, 2]),
    ],
)
def test_columns_are_chosen_by_name(names, maps, rows):
    write("c.fits", maps, column_names=names.split())
    np.testing.assert_array_equal(read_map("c.fits").maps, A * np.isin(range(3), rows)[:, None])


@pytest.mark.parametrize(
    ("names", "maps", "cause"),
    [
        (None, [A[0], COUNTS, B[0]], "holds counts"),
        (["II", "IQ", "IU"], A, "must hold I"),
        (["T", "Q"], A[:2], "must hold I"),
    ],
)
def test_columns_that_are_no_maps_are_refused(names, maps, cause):
    write("c.fits", maps, column_names=names)
    with pytest.raises(InputError, match=cause):
        read_map("c.fits")


def test_a_car_map_is_told_where_to_go():
    cards = fits.Header({"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR"})
    fits.writeto("car.fits", np.ones((3, 4, 5)), cards)
    with pytest.raises(InputError, match=r"car\.fits.*--nside.*pspy"):
        spectra("car.fits")
