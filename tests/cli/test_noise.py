"""`mpmap noise`, and mapping with the model that it saves."""

import h5py
import numpy as np
import pytest
from cli.scans import SIGMA, assert_refused, difference, record, small_scan, write_scan
from matplotlib.image import imread

from mpmap.io.runs.noise_file import read_fits


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    """A scan with a common mode, a dead detector, a constant one, and names that look like TeX."""
    scan = small_scan(drift=1.0)
    for number, observation in enumerate(scan):
        common = np.random.default_rng(10 + number).normal(size=observation["signal"].shape[1])
        observation["signal"] += 10 * common.cumsum()
        observation["detectors"][:2] = r"$\nonsense{$", "_探"
        observation["name"] += "$^$"
    scan[0]["signal"][2], scan[1]["signal"][3] = np.nan, 7.0
    return write_scan(tmp_path_factory.mktemp("faulty"), scan)


@pytest.mark.parametrize("prior", ["detector", "correlated"])
@pytest.mark.slow
def test_a_saved_model_gives_the_map_of_an_estimated_one(mpmap, mapped, faulty, tmp_path, prior):
    said = mpmap("noise", faulty, "--nside", 16, "--out", tmp_path, "--prior", prior).stderr
    assert "detector c of scan0$^$ is left out: dead" in said
    assert "detector d of scan1$^$ is left out: constant" in said
    assert ("0 shared modes" in said) == (prior == "detector")
    assert imread(tmp_path / "noise.png").std() > 0.05
    with h5py.File(tmp_path / "noise.h5") as file:
        assert file.attrs["mpmap_noise_version"] == 1
        np.testing.assert_allclose(file["chunks/2/model/sigma"], 1e-6 * SIGMA, rtol=0.15)
    reused, estimated = (
        mapped(faulty, "--prior", prior, "--noise", source) for source in (tmp_path, "estimate")
    )
    assert difference(reused, estimated) < 1e-9
    assert difference(reused, mapped(faulty)) > 1e-3
    assert record(reused)["noise"] == "given"
    assert record(reused)["left_out"] == record(estimated)["left_out"]
    assert [item["detector"] for item in record(reused)["left_out"]] == ["c", "d"]


@pytest.mark.slow
def test_ranks_save_the_same_model(mpmap_command, mapped, faulty, tmp_path):
    done = mpmap_command("noise", faulty, "--nside", 16, "--out", tmp_path, ranks=2)
    assert done.returncode == 0 and done.stderr.count("is left out") == 2, done.stderr
    reused, estimated = (
        mapped(faulty, "--prior", "correlated", "--noise", word) for word in (tmp_path, "estimate")
    )
    assert difference(reused, estimated) < 1e-3  # the estimate's own solves stop at 1e-4


def test_a_model_is_kept_and_serves_only_its_data(mpmap, tod, tmp_path):
    words = ["noise", tod / "0.h5", "--nside", 16, "--out", tmp_path]
    mpmap(*words)
    assert_refused(mpmap(*words, status=2), "noise.h5", "--overwrite")
    words = ["map", tod, "--nside", 16, "--out", tmp_path, "--noise"]
    other = mpmap("map", tod / "1.h5", *words[2:], tmp_path, status=2)
    assert_refused(other, "no model for detector a of observation scan1")
    assert_refused(mpmap(*words, tod / "0.h5", status=2), "not a noise model")
    with h5py.File(tmp_path / "noise.h5", "r+") as file:
        file.attrs["mpmap_noise_version"] = 2
    assert_refused(mpmap(*words, tmp_path, status=2), "version is 2")


@pytest.mark.parametrize("ranks", [1, 2])
def test_what_a_saved_model_lacks_is_estimated(mpmap, mpmap_command, mapped, tod, tmp_path, ranks):
    model, out, prior = tmp_path / "model", tmp_path / "maps", ("--prior", "correlated")
    mpmap("noise", tod / "1.h5", "--nside", 16, "--out", model)
    words = ["map", tod, "--nside", 16, "--out", out, "--noise", model, *prior]
    done = mpmap(*words) if ranks == 1 else mpmap_command(*words, ranks=ranks)
    assert done.returncode == 0 and done.stderr.count("noise model lacks 2 of 3") == 1, done.stderr
    (saved,) = read_fits(model / "noise.h5", 9)
    used = {fit.chunk.observation: fit for fit in read_fits(out / "estimated_noise.h5", 9)}
    assert [row.sigma for row in used["scan1"].rows] == [row.sigma for row in saved.rows]
    again = mapped(tod, "--noise", out, *prior)
    assert difference(again, out) < 1e-4 and not (again / "estimated_noise.h5").exists()


def test_a_folder_of_maps_gives_its_estimated_model(mpmap, mapped, tod, tmp_path):
    estimated = mapped(tod, "--noise", "estimate")
    assert difference(mapped(tod, "--noise", estimated), estimated) < 1e-9
    done = mpmap("map", tod, "--nside", 16, "--out", tmp_path, "--noise", tmp_path, status=2)
    assert_refused(done, "no noise.h5 or estimated_noise.h5")


def test_a_run_never_removes_its_own_input(mpmap, mapped, tod, tmp_path):
    out = mapped(tod, "--noise", "estimate", "--save-offsets")
    model = out / "estimated_noise.h5"
    saved, words = model.read_bytes(), ["map", tod, "--nside", 16, "--out", out, "--overwrite"]
    (tmp_path / "link.h5").symlink_to(model)
    for spelling in (model, tmp_path / "link.h5"):
        mpmap(*words, "--noise", spelling)
        assert model.read_bytes() == saved and not (out / "offsets.h5").exists()
    mpmap(*words)
    assert not model.exists()


def test_a_model_does_not_replace_its_data(mpmap, tmp_path):
    (write_scan(tmp_path, small_scan()[:1]) / "0.h5").rename(tmp_path / "noise.h5")
    done = mpmap("noise", tmp_path, "--nside", 16, "--out", tmp_path, "--overwrite", status=2)
    assert_refused(done, "noise.h5 is an input")


@pytest.mark.parametrize("with_paths", [True, False], ids=["now", "as 0.1.0 saved it"])
@pytest.mark.slow
def test_nameless_files_match_however_spelt(mpmap, mapped, tmp_path, monkeypatch, with_paths):
    scan = [{k: v for k, v in o.items() if k not in ("name", "start_time")} for o in small_scan()]
    scan[0]["signal"][2] = np.nan
    home, model = tmp_path / "home", tmp_path / "model"
    write_scan(home / "a", scan[:2])
    write_scan(home / "b", scan[2:])
    (tmp_path / "link").symlink_to(home / "a")
    monkeypatch.chdir(home)
    mpmap("noise", "a", "--nside", 16, "--out", model, "--prior", "detector")
    if not with_paths:
        with h5py.File(model / "noise.h5", "r+") as file:
            file.pop("paths", None)
    expected = mapped("a", "--noise", model)
    for folder, spelling in [
        (home, "./a"),
        (home, "../link"),
        (home / "a", "."),
        ("/", home / "a"),
    ]:
        monkeypatch.chdir(folder)
        assert difference(mapped(spelling, "--noise", model), expected) < 1e-9
    done = mpmap("map", home / "b", "--nside", 16, "--out", home, "--noise", model, status=2)
    assert_refused(done, "no model for detector a")
    monkeypatch.chdir(home.rename(tmp_path / "moved"))
    for spelling in ("a", "./a"):
        assert difference(mapped(spelling, "--noise", model), expected) < 1e-9
