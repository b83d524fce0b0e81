"""The text table of spectra."""

import numpy as np
import pytest

from mpmap.analysis.spectra import Bins, Spectra, read_spectra, write_spectra
from mpmap.errors import InputError

VALUES = np.random.default_rng(0).normal(size=(4, 2)) * 1e-12
SPECTRA = Spectra(Bins((2, 41, 81), "Cl"), VALUES, "abc", "K_CMB")


def test_a_table_keeps_every_digit_and_numpy_reads_it(tmp_path):
    write_spectra(tmp_path / "s.txt", SPECTRA, {"setup": "a note\nof two lines"})
    read = read_spectra(tmp_path / "s.txt")
    assert (read.bins, read.setup, read.unit) == (SPECTRA.bins, "abc", "K_CMB")
    assert np.array_equal([read.tt, read.ee, read.bb, read.te], VALUES)
    assert np.array_equal(np.loadtxt(tmp_path / "s.txt").T, [[2, 41], [40, 80], *VALUES])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version: 1", "version: 3", "version 3"),
        ("mpmap", "other", "not a table"),
        ("   41 ", "   42 ", "follow"),
        ("   41 ", "", "damaged"),
        ("Cl", "", "quantity"),
    ],
)
def test_damaged_tables_are_refused(tmp_path, old, new, message):
    path = tmp_path / "s.txt"
    write_spectra(path, SPECTRA)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_spectra(path)
