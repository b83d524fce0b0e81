"""Gains that users give or reuse, and the warning where there are none."""

import json
from dataclasses import replace

import numpy as np
import pytest
from cli.conftest import mpmap as command  # noqa: F401
from cli.scans import assert_refused, difference
from gains.scenes import NSIDE, OWN, make_map, rms, scene
from hypothesis import given
from hypothesis import strategies as st
from launching import slow

import mpmap
from mpmap._core.gains import Gain
from mpmap.io.runs.gains_file import read_gains, write_gains
from mpmap.parallel.communicator import Communicator

pytestmark = pytest.mark.filterwarnings("ignore::mpmap.MapWarning", "error::RuntimeWarning")
SMALL = scene(shape=(2, 4, 1500))
ROWS = [
    {"observation": f"scan {number}", "detector": f"d{row}", "gain": gain}
    for (number, row), gain in np.ndenumerate(SMALL.gains)
]
NAMED = ("--nside", NSIDE, "--partial", "--baseline", 1, "--prior", "correlated")


def doubts(result):
    return [one for one in result.audit if one.cause == "gain"]


@pytest.fixture
def tod(tmp_path):
    (tmp_path / "tod").mkdir()
    for number, one in enumerate(SMALL.spoilt):
        mpmap.write_observation(tmp_path / "tod" / f"{number}.h5", one)
    return tmp_path / "tod"


@pytest.mark.parametrize("options", [{"prior": "correlated"}, {"pair_difference": True}])
@pytest.mark.parametrize("measured", [False, True])
def test_true_gains_give_the_perfect_map_under_a_nominal_or_a_measured_model(measured, options):
    data = SMALL.spoilt
    for number, gains in enumerate(SMALL.gains if measured else []):
        own = [replace(OWN, sigma=gain) for gain in gains]
        noise = replace(data[number].noise, detectors=own, couplings=gains)
        data[number] = replace(data[number], noise=noise)
    options |= {"tol": 1e-12}
    result, perfect = make_map(data, gains=ROWS, **options), make_map(SMALL.perfect, **options)
    np.testing.assert_allclose(result.maps, perfect.maps, atol=1e-6)
    np.testing.assert_allclose(result.covariance, perfect.covariance, rtol=1e-9, atol=1e-12)
    assert not result.warnings and not result.gains


def test_gains_by_detector_also_divide_further_signals_and_the_noise():
    counts = [replace(o, signal=50 * o.signal, noise=OWN.scaled(50)) for o in SMALL.perfect]
    gains = {"d0": 50, "d1": 50, "d2": 50.0, "d3": 0, "unused": 2}
    maker = mpmap.MapMaker(counts, NSIDE, method="bin", gains=gains)
    result, expected = maker.solve(), make_map(SMALL.perfect, method="bin", exclude=["d3"])
    np.testing.assert_allclose(result.maps, expected.maps, atol=1e-8)
    np.testing.assert_allclose(result.covariance, expected.covariance, atol=1e-12)
    doubled = maker.solve([2 * one.signal for one in counts])
    np.testing.assert_allclose(doubled.maps, 2 * expected.maps, atol=1e-8)
    assert [item.detector for item in result.left_out] == ["d3", "d3"]


@pytest.mark.parametrize(
    ("gains", "cause"),
    [
        ({"d0": 1}, "no gain for detector d1 of observation scan 0"),
        ({"d0": np.nan}, "gain of detector d0 must be a finite number"),
        ({"d0": [1, 2]}, "must be a finite number"),
        (dict.fromkeys(["d0", "d1", "d2", "d3"], 0), "every detector has a gain of 0"),
        ([*ROWS, ROWS[0] | {"gain": 2}], "there are 2 gains for detector d0"),
        ([{"detector": "d0", "gian": 1}], "did you mean 'gain'"),
        ([{"detector": "d0", "gain": 1, "start": 5, "stop": 5}], "before its stop"),
        (np.ones(4), "a dictionary of gains by detector"),
        (True, "must be none, fit"),
        ("fitt", "did you mean 'fit'"),
        ("", "is empty"),
    ],
)
def test_bad_gains_are_refused(gains, cause):
    with pytest.raises(mpmap.InputError, match=cause):
        make_map(SMALL.spoilt, gains=gains)


def test_gains_of_chunks_serve_shorter_chunks_and_not_longer_ones():
    first = make_map(SMALL.spoilt, gains="fit", chunk=75)
    assert len(first.gains) == 16
    assert SMALL.error(make_map(SMALL.spoilt, gains=first.gains, chunk=25)) < 2 * SMALL.error(first)
    with pytest.raises(mpmap.InputError, match="give the chunk with which they were fitted"):
        make_map(SMALL.spoilt, gains=first.gains)


NAMES = st.text(
    st.characters(categories=["L", "N", "P", "S"]) | st.sampled_from('# ,"\n'), min_size=1
)
NUMBERS = st.floats(allow_nan=False, allow_infinity=False)


@given(NAMES, NUMBERS, st.none() | NAMES, st.none() | NUMBERS)
def test_any_row_is_read_as_it_was_written(tmp_path_factory, name, gain, observation, error):
    row = Gain(name, gain, observation, error=error)
    path = tmp_path_factory.mktemp("gains") / "gains.csv"
    write_gains(path, [row], Communicator())
    assert read_gains(path) == (row,)


@pytest.mark.parametrize(
    "text",
    [
        "# lab\n\nDetector; Gain\na; 1.5\n\n",
        "gain\tdetector\r\n1.5\ta",
        "detector  gain\na  1.5 ",
        "detector ,gain\na ,1.5",
        'gain,detector\n1.5,"a" ',
        "gain\tdetector\n1.5\ta\N{NO-BREAK SPACE}",
        "sep=;\ndetector;gain\na;1,5\n",
        "The gain of each detector,\n,\ndetector,gain\na,1.5\n",
    ],
)
def test_a_users_table_is_read(text, tmp_path):
    (tmp_path / "mine.txt").write_text(text, encoding="utf-16")
    assert read_gains(tmp_path / "mine.txt") == (Gain("a", 1.5),)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# version: 2\ndetector,gain\na,1\n", "its version is 2"),
        ("# lab\ndetector,gain\na,1\nb,one\n", "line 4: the gain of detector b"),
        ("detector,gain\na,1,5\n", "line 2: has 3 columns"),
        ("detector,gain\na\n", "line 2: a row has no gain"),
        ("detector,gain,obsevation\na,1,x\n", "did you mean 'observation'"),
        ("detector;gain\na;1,200.5\n", "line 2: the gain of detector a"),
        ("a,1\n", "line 1: must name each column"),
        ("detector,gain\n", "holds no gains"),
    ],
)
def test_a_bad_table_is_refused(text, cause, tmp_path):
    (tmp_path / "mine.txt").write_text(text)
    with pytest.raises(mpmap.InputError, match=f"mine.txt: .*{cause}"):
        read_gains(tmp_path / "mine.txt")


@pytest.mark.slow
def test_the_command_saves_reports_and_reuses_gains(command, tod, tmp_path):  # noqa: F811
    fit, again = tmp_path / "fit", tmp_path / "again"
    assert (
        "the gains scatter by" in command("map", tod, *NAMED, "--out", fit, "--gains", "Fit").stderr
    )
    saved = (fit / "gains.csv").read_text()
    assert saved.startswith("# format: mpmap gains\n# version: 1\n")
    assert rms([row.gain for row in read_gains(fit / "gains.csv")] - SMALL.gains.ravel()) < 1e-3
    about = json.loads((fit / "run.json").read_text())["gains"]
    assert about["scatter"] == pytest.approx(SMALL.gains.std(), rel=0.01)
    command("report", fit)
    assert 'alt="Gains by detector"' in (fit / "report.html").read_text()

    reuse = ["map", tod, *NAMED, "--gains", fit, "--out"]
    command(*reuse, again)
    assert difference(again, fit) < 1e-12 and not (again / "gains.csv").exists()
    assert "already holds" in command(*reuse, again, "--resume").stderr
    command(*reuse, fit, "--overwrite")
    assert (fit / "gains.csv").read_text() == saved
    (fit / "gains.csv").write_text(saved + "other,1\n")
    assert_refused(command(*reuse, again, "--resume", status=2), "exists")


def test_noise_is_estimated_from_calibrated_data():
    chunks = mpmap.estimate_noise(SMALL.spoilt, NSIDE, gains="fit", prior="correlated")
    perfect = mpmap.estimate_noise(SMALL.perfect, NSIDE, prior="correlated")
    for found, expected in zip(chunks, perfect, strict=True):
        sigmas = [[own.sigma for own in one["noise"].detectors] for one in (found, expected)]
        np.testing.assert_allclose(*sigmas, rtol=0.05)


def test_a_monte_carlo_of_files_takes_gains(command, tod, tmp_path):  # noqa: F811
    words = ["montecarlo", "--nside", NSIDE, "--realisations", 1, "--kinds", "noise", "--quiet"]
    (tmp_path / "twos").write_text("detector,gain\n" + "".join(f"d{d},2\n" for d in range(4)))
    for name, gains in (("plain", "none"), ("halved", tmp_path / "twos")):
        command(*words, "--gains", gains, "--method", "bin", "--out", tmp_path / name, tod)
    halved = difference(tmp_path / "plain", tmp_path / "halved", "noise/000000.fits")
    assert halved > 1
    done = command(*words, "--preset", "demo", "--gains", "fit", "--out", tmp_path / "s", status=2)
    assert_refused(done, "needs input files")


@pytest.mark.parametrize("method", ["bin", "destripe", "ml"])
def test_gain_errors_under_a_bright_sky_draw_a_warning(method):
    made = scene(sky=100)
    (found,) = doubts(make_map(made.spoilt, method=method))
    scan, row = int(found.observations[0][-1]), int(found.detectors[0][1:])
    assert found.size == pytest.approx(
        made.gains[scan, row] / np.median(made.gains[scan]), abs=0.02
    )
    assert not doubts(make_map(made.perfect, method=method))


def test_wrong_given_gains_and_one_bad_detector_draw_it_too():
    assert doubts(make_map(SMALL.perfect, gains=ROWS))
    made = scene(sky=100, scatter=0)
    made.gains[:, 2] = 0.9
    assert doubts(make_map(made.spoilt))


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
@pytest.mark.parametrize(("sky", "scatter"), [(0, 0.1), (1, 0.1), (30, 0), (1e9, 0)])
def test_harmless_gains_draw_none(seed, sky, scatter):
    made = scene(seed, sky, scatter=scatter, couplings=0.2)
    assert not any(make_map(made.spoilt, method=m).audit for m in ("bin", "destripe"))


def test_stripes_that_fill_a_map_are_not_taken_for_gains():
    """One scan's drifts are far above the other's, so the first sees twice the map."""
    loud, quiet = scene(sky=0, air=False, shape=(2, 4, 3000)).perfect
    stripes = scene(1, sky=100, air=False, shape=(1, 4, 3000)).perfect[0].signal
    assert not doubts(make_map([replace(loud, signal=stripes), quiet], method="bin"))
    assert doubts(make_map(scene(scatter=0.5).spoilt, method="bin"))
