"""Data and settings, saved in the ways that people save them, give the clean file's map."""

import h5py
import numpy as np
import pytest
from cli import scans
from cli.scans import assert_refused, difference, record, small_scan, with_rows, write_scan

TIGHT = ["--tol", 1e-11]


def converted(observation, **types):
    return observation | {key: np.asarray(observation[key]).astype(t) for key, t in types.items()}


def in_unit(observation, number):
    unit, factor = [("K", 1e-6), ("mK_CMB", 1e-3), ("\N{MICRO SIGN}K", 1)][number]
    scaled = {key: observation[key] * factor for key in ("signal", "noise/sigma")}
    return observation | scaled | {"unit": unit}


def as_bytes(observation, number):
    texts = {key: np.bytes_(observation[key]) for key in ("unit", "coord", "name")}
    return converted(observation, detectors="S8") | texts


CHANGES = {
    "float32": lambda o, n: converted(o, signal="f4"),
    "integers": lambda o, n: converted(o, signal=["i2", "i4", "i8"][n], flags=bool),
    "big-endian": lambda o, n: converted(o, signal=">f4", theta=">f8", psi=">f8", flags=">u2"),
    "bytes": as_bytes,
    "unicode": lambda o, n: o | {"detectors": o["detectors"] + "é探", "name": f"nuit n°{n}"},
    "units": in_unit,
    "order": lambda o, n: with_rows(o, np.roll(np.arange(4), n)[::-1]),
}


@pytest.mark.parametrize("change", CHANGES)
def test_types_units_and_order(mapped, usual, tmp_path, change):
    write_scan(tmp_path, [CHANGES[change](o, n) for n, o in enumerate(small_scan())])
    ours, clean = mapped(tmp_path, *TIGHT), usual(*TIGHT)
    assert difference(ours, clean) < 1e-8 and difference(ours, clean, "cov.fits") < 1e-8


@pytest.mark.parametrize("storage", [{"chunks": True}, {"compression": "gzip", "shuffle": True}])
def test_chunked_and_compressed(mapped, usual, tmp_path, storage):
    assert difference(mapped(write_scan(tmp_path, small_scan(), **storage)), usual()) == 0


def test_strays_and_spaces(mpmap, usual, tmp_path):
    folder = write_scan(tmp_path / "my data [1]" / "night één", small_scan())
    for name in ("notes.txt", "._0.h5", ".DS_Store", "index.sqlite"):
        (folder / name).write_text("not data")
    with h5py.File(folder / "housekeeping.h5", "w") as file:
        file["temperature"] = [0.1]
    out = tmp_path / "my maps [2]" / "a b"
    mpmap("map", folder.parent, "--nside", 16, "--out", out)
    assert difference(out, usual()) == 0


def test_a_missing_detector_is_like_a_flagged_one(mapped, tmp_path):
    missing, flagged = small_scan(), small_scan()
    missing[1], flagged[1]["flags"][2] = with_rows(missing[1], [0, 1, 3]), 1
    one, other = write_scan(tmp_path / "a", missing), write_scan(tmp_path / "b", flagged)
    assert difference(mapped(one, *TIGHT), mapped(other, *TIGHT)) < 1e-8


def test_each_observation_has_its_own_sample_rate(mapped, tod, tmp_path):
    """Every sample twice, at twice the rate and twice the variance, is the same data."""
    scan = small_scan()
    scan[1] |= {key: scan[1][key].repeat(2, axis=1) for key in scans.BY_DETECTOR[:-1]}
    scan[1] |= {"sample_rate": 2 * scans.RATE, "noise/sigma": np.sqrt(2) * scans.SIGMA}
    flags = [*TIGHT, "--prior", "none"]
    assert difference(mapped(write_scan(tmp_path, scan), *flags), mapped(tod, *flags)) < 1e-8


def test_jumps_in_time_part_an_observation(mapped, usual, tmp_path):
    scan = small_scan()
    whole = {key: np.hstack([o[key] for o in scan]) for key in scans.BY_DETECTOR[:-1]}
    times = np.hstack([o["start_time"] + np.arange(scans.SAMPLES) / scans.RATE for o in scan])
    out = mapped(write_scan(tmp_path, [scan[0] | whole | {"times": times}]), *TIGHT)
    assert record(out)["data"]["chunks"] == 3
    assert difference(out, usual(*TIGHT)) < 1e-8


SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "capitals": lambda text: text.upper().encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_toml(mapped, tod, usual, tmp_path, form):
    text = '# réglages\nprior = "none"\nbaseline = 5\nmax-iterations = 500\ncoord = "g"\n'
    (tmp_path / "run.toml").write_bytes(SAVED[form](text))
    flags = usual("--prior", "none", "--baseline", 5, "--coord", "G")
    assert difference(mapped(tod, "--config", tmp_path / "run.toml"), flags) == 0


@pytest.mark.parametrize("form", SAVED)
def test_a_saved_table_of_the_stored_spectrum(mapped, tod, usual, tmp_path, form):
    f = np.geomspace(1e-4, 5, 60)
    psd = (1e-6 * scans.SIGMA) ** 2 / scans.RATE * (1 + (0.15 / f) ** 2)
    text = "frequency [Hz], psd\n" + "".join(f"{a:.8e}, {b:.8e}\n" for a, b in zip(f, psd))
    (tmp_path / "psd.csv").write_bytes(SAVED[form](text))
    out, stored = mapped(tod, "--noise", tmp_path / "psd.csv", "--noise-field", "none"), usual()
    # The table's white level is that of its top octave, 0.2% above the true one.
    assert difference(out, stored) < 2e-3 and difference(out, stored, "cov.fits") < 0.02
    assert record(out)["noise"] == "given"


@pytest.mark.parametrize("unit,doubted", [(1e-6, False), (1.0, True), (1e-9, True)])
def test_a_table_in_the_wrong_unit_is_doubted(mpmap, tod, tmp_path, unit, doubted):
    white = (unit * scans.SIGMA) ** 2 / scans.RATE
    np.savetxt(tmp_path / "psd.txt", [[0.01, 100 * white], [1, white], [5, white]])
    done = mpmap("map", tod, "--nside", 16, "--out", tmp_path, "--noise", tmp_path / "psd.txt")
    assert ("check that it is in" in done.stderr) == doubted


def test_flags_win_over_keys(mpmap, tod, tmp_path):
    keys = f"inputs = ['{tod}']\nout = '{tmp_path}'\nnside = 4\nbaseline = 5\npartial = true\n"
    (tmp_path / "run.toml").write_text(keys + "detectors = ['a', 'b']\n")
    flags = ["--nside", 8, "--no-partial", "--detectors", "c"]
    mpmap("map", "--config", tmp_path / "run.toml", *flags)
    expected = {"nside": 8, "baseline": 5, "partial": False, "detectors": ["c"]}
    assert expected.items() <= record(tmp_path)["settings"].items()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("basline = 2", "did you mean 'baseline'?"),
        ("method = 'destrip'", "did you mean 'destripe'?"),
        ("[map]\nbaseline = 2", "top level"),
        ("baseline = 2\nBaseline = 3", "twice"),
        ("baseline = 1,5", "line 1"),
        ("version = 2", "version"),
    ],
)
def test_faulty_toml(mpmap, tod, tmp_path, text, cause):
    (tmp_path / "run.toml").write_text(text + "\n")
    flags = ["--nside", 16, "--out", tmp_path, "--config", tmp_path / "run.toml"]
    assert_refused(mpmap("map", tod, *flags, status=2), cause)


def test_inputs_may_follow_flags(mpmap, tod, usual, tmp_path):
    mpmap("map", tod / "0.h5", "--nside", 16, tod / "1.h5", "--out", tmp_path, tod / "2.h5")
    assert difference(tmp_path, usual()) == 0
