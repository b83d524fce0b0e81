"""The option `aux` in each format, and the group `aux` of mpmap's own."""

import h5py
import numpy as np
import pytest
from launching import in_process
from numpy.testing import assert_allclose, assert_array_equal
from reading import aux_contents, contents, edited, source_of

import mpmap
from tests.io.axis_managers import observation, save

HEAT, BIAS = np.arange(50.0), np.arange(100).reshape(2, 50)


def written(path, aux=None):
    pixels, noise = np.zeros((2, 50), int), mpmap.OneOverF(1.0)
    scan = mpmap.Observation(signal=BIAS, pixels=pixels, sample_rate=1.0, noise=noise, aux=aux)
    mpmap.write_observation(path, scan, nside=1)
    return path


def test_the_native_format_keeps_them_under_any_name(tmp_path):
    aux = {"heat": HEAT, "hk/bias": BIAS, "hk": HEAT > 9, ".": HEAT, "a%2Fb": -HEAT}
    found = aux_contents(source_of(written(tmp_path / "a.h5", aux)), block=7)
    assert found.keys() == aux.keys()
    for name, values in aux.items():
        assert_array_equal(found[name], np.broadcast_to(values, (2, 50)))


@pytest.mark.parametrize(("aux", "version"), [(None, 1), ({}, 1), ({"heat": HEAT}, 3)])
def test_only_files_that_have_them_get_the_new_version(tmp_path, aux, version):
    with h5py.File(written(tmp_path / "a.h5", aux)) as file:
        assert file.attrs["mpmap_observation"] == version


@pytest.mark.parametrize(
    ("members", "names"),
    [({"aux": [1, 2]}, ()), ({"aux/a": [1], "aux/b/c": HEAT, "aux/d": "x", "aux/e": HEAT}, ("e",))],
)
def test_an_earlier_file_may_hold_anything_under_that_name(tmp_path, members, names):
    with h5py.File(written(tmp_path / "a.h5"), "r+") as file:
        file.update(members)
    assert source_of(tmp_path / "a.h5").header.aux == names


def test_other_native_datasets_are_read_if_they_are_named(tmp_path):
    with h5py.File(path := written(tmp_path / "a.h5", {"heat": HEAT}), "r+") as file:
        file["hk/bias"] = BIAS
    assert_array_equal(aux_contents(source_of(path, aux=["heat", "hk/bias"]))["hk/bias"], BIAS)
    with pytest.raises(mpmap.InputError, match=r"a\.h5: aux field 'haet' is .* mean 'heat'"):
        source_of(path, aux=["haet"])
    with h5py.File(path, "r+") as file:
        file["aux/short"] = HEAT[1:]
    with pytest.raises(mpmap.InputError, match=r"a\.h5: aux field 'short' has shape \(49,\)"):
        source_of(path)


def test_the_flag_and_the_toml_key(tmp_path):
    path, config = written(tmp_path / "a.h5", {"heat": HEAT}), tmp_path / "run.toml"
    config.write_text('aux = ["heat", "haet"]\n')
    common = "map", path, "--nside", 1, "--out", tmp_path / "maps", "--dry-run"
    assert in_process(*common, "--aux", "heat").returncode == 0
    for option in (("--aux", "heat", "haet"), ("--config", config)):
        done = in_process(*common, *option)
        assert done.returncode and "aux field 'haet' is missing; did you mean 'heat'" in done.stderr


def test_sotodlib_takes_dots_or_slashes(tmp_path):
    fields = observation(50, demodulated=True)
    fields["hk"] = {"heat": HEAT, "bias": fields["signal"], "gain": 2.0}
    fields["focal_plane"]["xi"][1] = np.nan
    path = save(tmp_path / "a.h5", fields)
    found = aux_contents(source_of(path, aux=["hk.heat", "hk/bias"]), block=7)
    assert_array_equal(found["hk.heat"], [HEAT] * 9)
    assert_array_equal(found["hk/bias"], fields["signal"][np.repeat([0, 2, 3], 3)])
    for name, message in [
        ("hk.haet", "is missing; did you mean 'hk.heat'"),
        ("hk.heat.x", "is missing; did you mean 'hk.heat'"),
        ("hk.gain", "must be an array"),
        ("focal_plane.xi", r"has shape \(4,\)"),
    ]:
        with pytest.raises(mpmap.InputError, match=rf"a\.h5: aux field '{name}' {message}"):
            source_of(path, aux=[name])


@pytest.mark.parametrize("folder", ["tod", "tod_flac"])
def test_toast_has_shared_and_detector_fields(shared, folder):
    path = shared / "peer-data/toast_ground" / folder / "rising-0-0.h5"
    source = source_of(path, aux=["azimuth", "detdata/signal"])
    found, streams = aux_contents(source), contents(source).values()
    assert_array_equal(found["azimuth"], [stream["azimuth"] for stream in streams])
    assert_allclose(source.header.scale * found["detdata/signal"], [s["signal"] for s in streams])
    for name, message in [("azimut", "mean 'azimuth'"), ("boresight_radec", "radec' has shape")]:
        with pytest.raises(mpmap.InputError, match=rf"rising-0-0\.h5: .*{message}"):
            source_of(path, aux=[name])


def test_litebird_has_datasets(shared, tmp_path):
    with edited(shared / "peer-data/litebird/tod/litebird_tod0000.h5", tmp_path) as file:
        tod = file["tod"][:]
        file.update(heat=tod[0], dust=-tod)
    found = aux_contents(source_of(file.path, aux=["heat", "dust"]))
    assert_array_equal([found["heat"], found["dust"]], [[tod[0]] * len(tod), -tod])
    with pytest.raises(mpmap.InputError, match=r"copy\.h5: aux field 'dusk' .* mean 'dust'"):
        source_of(file.path, aux=["dusk"])
