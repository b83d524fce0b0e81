"""mpmap montecarlo: its files, its groups of ranks, and continuing a run."""

import json
import os
import signal
import sys
from dataclasses import replace

import healpy
import launching
import numpy as np
import pytest

import mpmap
from mpmap.analysis.montecarlo import MonteCarlo
from mpmap.analysis.montecarlo.job import make_realisations
from mpmap.cli import montecarlo
from mpmap.cli.main import parse
from mpmap.io.maps.read import read_healpix
from mpmap.noise.draw import draw_noise
from mpmap.noise.models import per_detector
from mpmap.parallel.communicator import Communicator
from mpmap.sim.config import configure, merge, to_toml
from mpmap.sim.simulation import Simulation

TABLE = {
    "seed": 4,
    "scan": {"passes": 2, "duration": 120, "sample_rate": 10},
    "focal_plane": {"detectors": 2, "hwp_rate": 0.7},
    "sky": {"nside": 32},
    "noise": {"net_scatter": 0.2},
    "atmosphere": {"kind": "common"},
    "flags": {"glitches": 0.02},
}
SIMULATION = Simulation(configure(None, TABLE))
KINDS = ("signal", "noise", "total")


@pytest.fixture
def simulated(tmp_path):
    (tmp_path / "sim.toml").write_text(to_toml(SIMULATION.config))
    return ["--simulation", tmp_path / "sim.toml", "--out", tmp_path / "mc", "--tol", "1e-11"]


@pytest.fixture
def files(tmp_path):
    for index in range(2):
        mpmap.write_observation(tmp_path / f"tod{index}.h5", SIMULATION.observation(index))
    inputs = sorted(tmp_path.glob("tod*.h5"))
    return [*inputs, "--nside", 32, "--out", tmp_path / "mc", "--tol", "1e-11"]


def here(*words):
    """The command's status, in this process."""
    settings = montecarlo.settings(parse(["montecarlo", "--quiet", *map(str, words)]))
    return 0 if make_realisations(settings, lambda: False, Communicator()) else 3


def stamps(folder):
    return {path: path.stat().st_ino for path in folder.glob("*/[0-9]*.fits")}


def expected(kind, number, simulation=SIMULATION, **options):
    parts = {"sky": kind != "noise", "noise": kind != "signal"}
    observations = [simulation.observation(i, realisation=number, **parts) for i in range(2)]
    return mpmap.make_map(observations, **{"nside": 32, "tol": 1e-11, **options})


def assert_holds(folder, kind, number, result, atol=1e-12):
    file = read_healpix(folder / kind / f"{number:06d}.fits")
    assert np.array_equal(file.pixels, result.pixels)
    np.testing.assert_allclose(file.maps, result.maps, rtol=0, atol=atol)


@pytest.mark.parametrize(
    ("words", "options"),
    [
        (["--method", "ml", "--chunk", 50], {"method": "ml", "chunk": 50}),
        (["--nside", 16, "--coord", "G"], {"nside": 16, "coord": "G"}),
        (["--pair-difference"], {"pair_difference": True}),
    ],
)
@pytest.mark.slow
def test_a_simulations_maps_are_those_of_its_observations(simulated, tmp_path, words, options):
    assert here(*simulated, *words, "--first", 3, "--realisations", 1) == 0
    for kind in KINDS:
        assert_holds(tmp_path / "mc", kind, 3, expected(kind, 3, **options))


def test_a_screen_is_drawn_and_its_model_estimated(simulated, tmp_path):
    here(*simulated, "--set", "atmosphere.kind=screen", "--realisations", 1, "--kinds", "total")
    screen = Simulation(configure(None, merge(TABLE, {"atmosphere": {"kind": "screen"}})))
    assert_holds(tmp_path / "mc", "total", 0, expected("total", 0, screen))


@pytest.mark.parametrize("noise", ["stored", "estimate"])
def test_files_give_the_maps_of_the_python_entry(files, tmp_path, noise):
    here(*files, "--noise", noise, "--seed", 9, "--set", "sky.fwhm=90", "--realisations", 1)
    data = [SIMULATION.observation(index) for index in range(2)]
    data = data if noise == "stored" else [replace(one, noise=None) for one in data]
    made = MonteCarlo(data, 32, seed=9, sky={"fwhm": 90}, tol=1e-11).realisation(0)
    for kind, result in made.items():
        assert_holds(tmp_path / "mc", kind, 0, result)
    whole = healpy.read_map(tmp_path / "mc/noise/000000.fits", nest=True, partial=True)
    np.testing.assert_allclose(whole[made["noise"].pixels], made["noise"].maps[0], atol=1e-12)


def test_a_sky_file_in_another_frame(simulated, tmp_path):
    sky, path = np.random.default_rng(1).normal(size=(3, 12288)), tmp_path / "sky.fits"
    healpy.write_map(path, sky, nest=True, coord="G", column_units="mK", dtype=float)
    here(*simulated, "--sky", path, "--method", "bin", "--realisations", 1)
    file = read_healpix(tmp_path / "mc/signal/000000.fits")
    assert file.frame == "G"
    np.testing.assert_allclose(file.maps, 1e-3 * sky[:, file.pixels], atol=1e-12)
    sky[:, file.pixels[0]] = healpy.UNSEEN
    healpy.write_map(path, sky, nest=True, coord="G", column_units="mK", overwrite=True)
    with pytest.raises(mpmap.InputError, match=r"sky\.file is 'sha256"):
        here(*simulated, "--sky", path, "--method", "bin", "--realisations", 2)
    with pytest.raises(mpmap.InputError, match="lacks 1 pixels"):
        here(*simulated, "--sky", path, "--realisations", 1, "--out", tmp_path / "other")
    assert not (tmp_path / "other").exists()


@pytest.mark.slow
def test_uneven_groups_and_a_job_beside_them(files, tmp_path):
    """Groups of 2 and 1 ranks; and a job whose second group has nothing to do."""
    command = [sys.executable, "-m", "mpmap", "montecarlo", *files, "--prior", "correlated"]
    jobs = [
        launching.start([*command, "--realisations", 3, "--group-size", 2], ranks=3),
        launching.start([*command, "--first", 3, "--realisations", 1, "--group-size", 1], ranks=2),
    ]
    for done in [launching.finish(job) for job in jobs]:
        assert done.returncode == 0, done.stderr
    data = [SIMULATION.observation(index) for index in range(2)]
    simulator = MonteCarlo(data, 32, prior="correlated", tol=1e-11)
    for number in range(4):
        for kind, result in simulator.realisation(number).items():
            assert_holds(tmp_path / "mc", kind, number, result)


def stopped_after_a_realisation(words, number):
    job = launching.start([sys.executable, "-m", "mpmap", "montecarlo", *words])
    next(line for line in job.stderr if line.startswith("realisation"))
    job.send_signal(number)
    return launching.finish(job)


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.slow
def test_a_stopped_run_continues_on_other_ranks(simulated, tmp_path, mpmap_command, ranks):
    words = [*simulated, "--detectors", "d0000A"]
    folder, endless = tmp_path / "mc", [*words, "--realisations", 10_000]
    assert stopped_after_a_realisation(endless, signal.SIGTERM).returncode == 75
    first = stamps(folder)
    assert len(first) >= 3 and len(first) % 3 == 0
    assert stopped_after_a_realisation(endless, signal.SIGKILL).returncode == -signal.SIGKILL
    (folder / "total/000000.fits").rename(tmp_path / "gone.fits")
    kept = stamps(folder)
    assert len(first.items() - kept.items()) == 1
    count = len(kept) // 3 + 2
    # Two streams leave one of three ranks empty.
    done = mpmap_command("montecarlo", *words, "--realisations", count, ranks=ranks)
    assert done.returncode == 0, done.stderr
    assert len(stamps(folder)) == 3 * count and kept.items() < stamps(folder).items()
    for number in (0, count - 2, count - 1):
        for kind in KINDS:
            assert_holds(folder, kind, number, expected(kind, number, detectors="d0000A"))


@pytest.mark.slow
def test_a_fault_in_one_group_ends_every_rank(simulated, tmp_path):
    here(*simulated, "--realisations", 1, "--kinds", "noise")
    words = [*simulated, "--kinds", "noise", "--realisations", 3, "--group-size", 1]
    code = (
        "import sys; from mpmap.cli import main; from mpmap.analysis.montecarlo import job; "
        "write = job.folder.write_map; "
        "job.folder.write_map = lambda out, kind, n, *rest: "
        "write(out / 'absent' if n == 2 else out, kind, n, *rest); sys.exit(main.main())"
    )
    done = launching.python("-c", code, "montecarlo", *words, ranks=2)
    assert done.returncode == 2 and done.stderr.count("cannot be written") == 1
    assert len(stamps(tmp_path / "mc")) == 2


def test_a_map_that_has_not_converged_is_not_kept(simulated, tmp_path):
    words = [*simulated, "--realisations", 2, "--kinds", "noise"]
    assert here(*words, "--max-iterations", 1) == 3
    assert not stamps(tmp_path / "mc")
    assert here(*words) == 0
    assert len(stamps(tmp_path / "mc")) == 2


def test_the_folder_is_tied_to_its_inputs_and_settings(files, tmp_path):
    words, record = [*files, "--realisations", 1], tmp_path / "mc/montecarlo.json"
    here(*words)

    def refused(message, *more):
        with pytest.raises(mpmap.InputError, match=message):
            here(*words, *more)

    refused(r"baseline is 'auto' there and 2\.0 here\)", "--baseline", 2)
    refused("seed is 0 there and 1 here", "--seed", 1)
    refused(r"sky\.r is", "--set", "sky.r=0")
    os.utime(files[0], (0, 0))
    refused("digest of the inputs")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"version": 3}))
    refused("its version is 3")
    record.write_text("{")
    refused("damaged")
    record.unlink()
    refused(r"holds maps but no montecarlo\.json")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "either INPUT files, or a simulation"),
        (["a.h5", "--preset", "demo"], "either INPUT files, or a simulation"),
        (["--preset", "dem"], "did you mean 'demo'"),
        (["--preset", "demo", "--noise", "saved.h5"], "must be auto or estimate"),
        (["--preset", "demo", "--view", "scanning"], "do not apply to a simulation"),
        (["--preset", "demo", "--mask", "mask.fits"], "mask.fits"),
        (["--preset", "demo", "--group-size", 0], "at least 1"),
        (["a.h5"], "'nside' is required"),
        (["a.h5", "--nside", 8, "--set", "noise.net=1"], r"only sky\.KEY"),
    ],
)
def test_bad_input_is_refused(tmp_path, words, message):
    with pytest.raises(mpmap.InputError, match=message):
        here(*words, "--out", tmp_path / "mc", "--realisations", 1)
    assert not (tmp_path / "mc").exists()


def test_a_folder_of_version_1_continues_with_its_own_draws(files, tmp_path):
    words, record = [*files, "--kinds", "noise"], tmp_path / "mc/montecarlo.json"
    here(*words, "--realisations", 1)
    written = json.loads(record.read_text())
    assert written["version"] == 2
    record.write_text(json.dumps(written | {"version": 1}))
    here(*words, "--realisations", 2)
    data = []
    for index, one in enumerate(map(SIMULATION.observation, range(2))):
        shape, key = (SIMULATION.samples, one.sample_rate), (0, "model noise", index, 1)
        noise = draw_noise(per_detector(one.noise, 2), one.detectors, *shape, key, False)
        data.append(replace(one, signal=noise))
    assert_holds(tmp_path / "mc", "noise", 1, mpmap.make_map(data, 32, tol=1e-11))
    assert json.loads(record.read_text())["version"] == 1


def test_continuing_the_learned_noise_of_another_release_draws_a_warning(files, tmp_path, capsys):
    words = [*files, "--kinds", "noise", "--noise", "estimate", "--realisations"]
    here(*words, 1)
    assert "was begun by" not in capsys.readouterr().err
    record = tmp_path / "mc/montecarlo.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"mpmap": "0.3.0"}))
    assert here(*words, 2) == 0
    assert "was begun by mpmap 0.3.0" in capsys.readouterr().err


def test_a_nameless_file_has_its_own_noise_however_it_is_spelt(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for night in "ab":
        os.mkdir(night)
        mpmap.write_observation(f"{night}/tod.h5", replace(SIMULATION.observation(0), name=None))
    os.symlink("a/tod.h5", "link.h5")
    maps = []
    for n, path in enumerate(["b", "a", "./a/tod.h5", tmp_path / "link.h5"]):
        here(path, "--nside", 32, "--out", f"mc{n}", "--kinds", "noise", "--realisations", 1)
        maps.append(read_healpix(f"mc{n}/noise/000000.fits").maps)
    assert [np.array_equal(one, maps[1]) for one in maps] == [False, True, True, True]


def test_a_folder_from_before_smooth_skies_and_gain_errors_continues(simulated, tmp_path):
    assert here(*simulated, "--realisations", 1) == 0
    path = tmp_path / "mc" / "montecarlo.json"
    record = json.loads(path.read_text())
    for key in ("sky.smooth", "gain_errors.detector", "atmosphere.heights"):
        del record["settings"][key]
    path.write_text(json.dumps(record))
    assert here(*simulated, "--realisations", 2) == 0
    with pytest.raises(mpmap.InputError, match=r"sky\.smooth is False there and True here"):
        here(*simulated, "--realisations", 3, "--set", "sky.smooth=true")


def test_a_smooth_sky_with_gain_errors_is_the_simulation(simulated, tmp_path):
    words = ["--set", "sky.smooth=true", "gain_errors.detector=0.1", "--realisations", 2]
    assert here(*simulated, *words, "--kinds", "total") == 0
    changes = {"sky": {"smooth": True}, "gain_errors": {"detector": 0.1}}
    simulation = Simulation(configure(None, merge(TABLE, changes)))
    assert_holds(tmp_path / "mc", "total", 1, expected("total", 1, simulation))


def test_gain_errors_with_files_are_recorded_and_need_whole_detectors(files):
    words = [*files, "--realisations", 1, "--kinds", "noise"]
    with pytest.raises(mpmap.InputError, match="gain errors to pair differences"):
        here(*words, "--set", "gain_errors.detector=0.1", "--pair-difference")
    assert here(*words, "--set", "gain_errors.detector=0.1") == 0
    with pytest.raises(mpmap.InputError, match=r"gain_errors\.detector is 0\.1 there"):
        here(*words)
