"""Settings and spectrum tables as people and spreadsheets save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpmap.errors import InputError
from mpmap.io.text import read_columns, read_spectrum_table, read_toml

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
ENCODINGS += ["utf-32-le", "utf-32-be"]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "my file.txt"

    def save(text, encoding="utf-8", newline="\n"):
        path.write_bytes(text.replace("\n", newline).encode(encoding))
        return path

    return save


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_toml_in_any_encoding(saved, encoding):
    for newline in ("\n", "\r\n", "\r"):
        path = saved('nside = 64\n[Noise]\nunit = "\N{MICRO SIGN}K"\n', encoding, newline)
        assert read_toml(path) == {"nside": 64, "Noise": {"unit": "\N{MICRO SIGN}K"}}


@pytest.mark.parametrize(
    ("text", "encoding", "message"),
    [
        ("a = 1\nmethod = bin\n", "utf-8", "not valid TOML.*line 2.*'method = bin'"),
        ('a = 1\nout = "caf\xe9"', "cp1252", "line 2 is not UTF-8.*save the file as UTF-8"),
        ("\0\0\0binary", "utf-8", "is not a text file"),
    ],
)
def test_bad_toml_is_explained(saved, text, encoding, message):
    with pytest.raises(InputError, match=f"my file.txt: {message}"):
        read_toml(saved(text, encoding))


def test_a_bad_byte_is_placed_after_a_byte_order_mark(tmp_path):
    (path := tmp_path / "run.toml").write_bytes(b"\xef\xbb\xbfa = 1\n#\xe9\n")
    with pytest.raises(InputError, match=r"line 2 is not UTF-8 text \(byte 0xe9\)"):
        read_toml(path)


@pytest.mark.parametrize("read", [read_toml, read_spectrum_table])
def test_a_missing_file_is_named(tmp_path, read):
    with pytest.raises(InputError, match="absent: cannot be read: No such file"):
        read(tmp_path / "absent")


@given(
    rows=st.dictionaries(st.floats(0, 1e3), st.floats(1e-30, 1e9), min_size=2, max_size=5),
    form=st.sampled_from(["{} {}", " {}\t{} ", "{},{}", "{}, {},", '"{}";"{}"', "{}  {} # note"]),
    top=st.sampled_from(
        ["", "# \N{MICRO SIGN}K\n\n", "FREQUENCY,PSD\n", "Run 7\nf [Hz]  S [K2 s]\n"]
    ),
    encoding=st.sampled_from([*ENCODINGS, "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    descending=st.booleans(),
)
def test_a_table_in_any_dress(saved, rows, form, top, encoding, newline, descending):
    lines = [form.format(*row) for row in sorted(rows.items(), reverse=descending)]
    table = read_spectrum_table(saved(top + "\n".join(lines), encoding, newline))
    np.testing.assert_array_equal(np.transpose(table), sorted(rows.items()))


@pytest.mark.parametrize(
    "text",
    [
        "psd,freq\n4,0.5\n3,2",
        "f (mHz), psd (K2/Hz)\n500,4\n2000,3",
        "# freq_kHz psd\n5D-4 4\n2D-3 3",
        "# made at 100 mHz steps\n# psd freq\n4 0.5\n3 2",
        "0,5;4\n2;3,0",
        "f (mHz);psd;note\n500;4,0;v1.2, new\n2000;0,3e1;",
        "0.5 4 9\n2 3 nan",
        "0.5,4,\n2,3,#N/A",
        "0.5\t\t4\n2\t3",
        "# f_mHz psd error\n500 4 1\n2000 3 1",
        "# f in mHz\n0.5 4\n2 3",
        ",freq,psd\n0,0.5,4\n1,2,3",
        "psd,freq,error\n4,0.5,1\n3,2,1",
    ],
)
def test_the_heading_gives_the_order_and_the_unit(saved, text):
    np.testing.assert_allclose(read_spectrum_table(saved(text)), [[0.5, 2], [4, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("f psd\n1 2", "two or more rows"),
        ("1.000;2,5\n2.000;1,5", "line 1: .*with a point"),
        ("1,5 2\n2,5 1", "line 1: .*with a point"),
        ("1 2\n2 3 000", "line 2: has 3 columns, not 2"),
        ("1,2,7\n2,,8\n3,4,9", "line 2: expected two numbers"),
        ("1\t2\t7\n2\t\t8", "line 2: expected two numbers"),
        ("n/a,2,bad\n1,3,ok\n2,3,ok", "line 1: expected two numbers"),
        ("row number freq psd\n0 1 2\n1 2 3", "line 1: give each column one name"),
        ("0.1x 2\n1 3\n2 3", "line 1: expected two numbers"),
        ("1 2\n2 3\nend", "line 3: has 1 columns, not 2"),
        ("f,psd\nn/a,2\n1,3\n2,3", "line 2: expected two numbers"),
        ("f,psd\n#DIV/0!,2\n1,3\n2,3", "line 2: holds the spreadsheet error"),
        ("1 2\n2 nan", "line 2: values must be finite"),
        ("1 2\n3 2\n2 2\n4 2", "line 3: the frequency repeats or is out of order"),
        ("f, ASD\n1 2\n2 1", "'ASD' is not a power spectral density"),
        ("log f, psd\n1 2\n2 1", "'log f' is not a frequency"),
        ("f [MHZ], psd\n1 2\n2 1", "must be Hz, mHz or kHz"),
    ],
)
def test_what_is_ambiguous_is_refused(saved, text, message):
    with pytest.raises(InputError, match=f"my file.txt: .*{message}"):
        read_spectrum_table(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "# l B P\n0 1\t0.5\n1\t\t2 3",
        "l,B,P\n0,\t1,0.5,\n1,2,3;",
        "0;1;0,5\n1;2;3",
        '"0" "1" "5d-1"\n1 2 3',
    ],
)
def test_columns_go_through_the_same_parser(saved, text):
    np.testing.assert_array_equal(read_columns(saved(text), ""), [[0, 1], [1, 2], [0.5, 3]])
