"""Data that TOAST simulates, distributes, demodulates, saves and maps itself."""

from datetime import datetime
from pathlib import Path

import healpy
import numpy as np
import pytest
import toast
from astropy import units as u
from astropy.utils import iers
from launching import on_ranks
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from reading import aux_contents
from toast import ops
from toast.instrument_sim import fake_hexagon_focalplane
from toast.schedule_sim_satellite import create_satellite_schedule

import mpmap
from mpmap.interop.toast import Madam, MapMaker

iers.conf.auto_download = False
SKY = np.array([1.0, 0.3, -0.2]) * 1e-3


def with_a_mode(model, names):
    """For this rank's detectors alone, as TOAST's own models are."""
    grid = model.freq(names[0])
    psds = {name: model.psd(name) for name in names}
    psds["air"] = 1e-12 * (1 + (u.Hz / (grid + 1e-3 * u.Hz)) ** 2) * u.K**2 * u.s
    mixing = {name: {name: 1.0, "air": int(name[1]) - 2.5} for name in names}
    return toast.noise.Noise(names, dict.fromkeys(psds, grid), psds, mixing)


def simulated(world=None, group=0, noise=True, common=False):
    data = toast.Data(toast.Comm(world=world, groupsize=group))
    plane = fake_hexagon_focalplane(n_pix=7, sample_rate=10 * u.Hz, psd_net=1e-5 * u.K * u.s**0.5)
    telescope = toast.Telescope("t", focalplane=plane, site=toast.SpaceSite("L2"))
    times = {"observation_time": 5 * u.minute, "gap_time": 0 * u.s, "num_observations": 3}
    spin = {"prec_period": 20 * u.minute, "spin_period": 2 * u.minute}
    schedule = create_satellite_schedule(mission_start=datetime(2025, 3, 1), **times, **spin)
    hwp = {"hwp_angle": "hwp_angle", "hwp_rpm": 47.0}
    ops.SimSatellite(telescope=telescope, schedule=schedule, detset_key="pixel", **hwp).apply(data)
    ops.DefaultNoiseModel().apply(data)
    for one in data.obs if common else ():
        one["noise_model"] = with_a_mode(one["noise_model"], one.local_detectors)
    if noise:
        ops.SimNoise().apply(data)
    return data


def pointing(coord=None, **weights):
    looks = ops.PointingDetectorSimple(coord_in=coord and "C", coord_out=coord)
    stokes = ops.StokesWeights(
        detector_pointing=looks, mode="IQU", hwp_angle="hwp_angle", **weights
    )
    return {
        "pixel_pointing": ops.PixelsHealpix(detector_pointing=looks, nside=4, nside_submap=4),
        "stokes_weights": stokes,
    }


def add_sky(data, weights):
    weights.apply(data)
    for one in data.obs:
        for name in one.local_detectors:
            one.detdata["signal"][name] += one.detdata["weights"][name] @ SKY


def held_and_stored(world, folder):
    """By detector with a shared mode, and in a group for each rank."""
    for number, (group, common) in enumerate([(world.size, True), (1, False)]):
        data, volume = simulated(world, group, common=common), Path(folder, str(number))
        ops.SaveHDF5(volume=str(volume), force_serial=True).apply(data)
        world.Barrier()
        options = {"prior": "correlated" if common else "detector", "tol": 1e-10}
        found = mpmap.make_map(mpmap.from_toast(data), 4, **options)
        wanted = mpmap.make_map(mpmap.read(volume), 4, **options)
        assert_array_equal(found.hits, wanted.hits)
        assert not found.left_out and found.converged
        assert_allclose(found.maps, wanted.maps, atol=1e-4 * wanted.maps.std())
        assert_allclose(found.covariance[0], wanted.covariance[0], rtol=1e-5)
    operator = Madam(
        params={"path_output": folder, "kfilter": "T"},
        det_out="clean",
        options={"subpixel": "none"},
        **pointing(),
    )
    operator.apply(data)
    binned = mpmap.make_map(mpmap.from_toast(data, signal_field="clean"), 4, method="bin")
    assert_allclose(binned.maps, operator.result.maps, atol=1e-6 * binned.maps.std())
    assert Path(folder, "madam_hmap.fits").exists()


def test_memory_gives_the_map_of_files(tmp_path):
    held_and_stored(MPI.COMM_WORLD, str(tmp_path))


def test_so_it_does_on_three_ranks(tmp_path):
    on_ranks(held_and_stored, 3, tmp_path)


@pytest.mark.parametrize("destripe", [False, True])
def test_the_operator_stands_where_toasts_does(tmp_path, destripe):
    maps = []
    for kind in (ops.MapMaker, MapMaker):
        data = simulated()
        for one in data.obs:
            one["gains"] = {name: 1 + 0.01 * k for k, name in enumerate(one.local_detectors)}
            one.update_local_detector_flags({one.local_detectors[0]: 1})
            one.detdata["flags"][:, 100:110] = 1
        binning = ops.BinMap(
            pixel_dist="dist",
            full_pointing=True,
            noise_model="noise_model",
            **pointing("G", IAU=True, cal="gains"),
        )
        offsets = toast.templates.Offset(step_time=100 * u.s, noise_model="noise_model")
        matrix = ops.TemplateMatrix(templates=[offsets] if destripe else [])
        traits = {"convergence": 1e-12, "iter_max": 25, "keep_final_products": True}
        traits |= {
            "map_rcond_threshold": 1e-3,
            "solve_rcond_threshold": 1e-3,
            "pattern": "D[01]",
        }
        (folder := tmp_path / kind.__module__).mkdir()
        kind(
            name="m", binning=binning, template_matrix=matrix, output_dir=str(folder), **traits
        ).apply(data)
        hits = healpy.read_map(folder / "m_hits.fits", nest=True)
        sky = healpy.read_map(folder / "m_map.fits", None, nest=True)
        sky = np.where(sky < -1e30, 0, sky)
        assert_allclose(data["m_map"].data.reshape(-1, 3)[hits > 0].T, sky[:, hits > 0], rtol=1e-6)
        maps.append((hits, sky[:, sky[0] != 0]))
    (their_hits, theirs), (our_hits, ours) = maps
    assert_array_equal(our_hits, their_hits)
    difference = ours - theirs
    difference[0] -= destripe * difference[0].mean()
    assert np.abs(difference).max() < 1e-3 * theirs[1:].std()


@pytest.mark.parametrize("frame", ["sky", "horizon"])
def test_toasts_demodulation_gives_the_sky_back(tmp_path, frame):
    data = simulated(noise=False)
    weights = pointing()["stokes_weights"]
    add_sky(data, weights)
    if frame == "horizon":
        for one in data.obs:
            turned = toast.qarray.mult([0.1, 0.2, 0, 0.95**0.5], one.shared["boresight_radec"].data)
            one.shared.create_column("boresight_azel", turned.shape)
            one.shared["boresight_azel"].set(turned, offset=(0, 0), fromrank=0)
        looks = ops.PointingDetectorSimple(boresight="boresight_azel", quats="local")
        weights = ops.StokesWeights(
            detector_pointing=looks, mode="IQU", hwp_angle="hwp_angle", weights="w"
        )
    data = ops.Demodulate(stokes_weights=weights, nskip=1).apply(data)
    ops.SaveHDF5(volume=str(tmp_path / "tod")).apply(data)
    for given in (
        mpmap.from_toast(data, demod_frame=frame),
        mpmap.read(tmp_path, demod_frame=frame),
    ):
        assert_allclose(np.median(mpmap.make_map(given, 4, method="bin").maps, axis=1), SKY, 0.01)
    if frame == "sky":
        traits = pointing() | {"stokes_weights": ops.StokesWeightsDemod()}
        operator = Madam(params={"path_output": str(tmp_path), "kfirst": False}, **traits)
        operator.apply(data)
        assert_allclose(np.median(operator.result.maps, axis=1), SKY, 0.01)


def test_compressed_weights_and_a_signal_that_is_not_copied(tmp_path):
    data = simulated(noise=False)
    for one in data.obs:
        one["mine"] = dict.fromkeys(one.local_detectors, 1.25)
    add_sky(data, pointing(cal="mine")["stokes_weights"])
    fields = ["signal", "flags", ("weights", {"quanta": 1e-9})]
    ops.SaveHDF5(volume=str(tmp_path), detdata=fields).apply(data)
    held = mpmap.from_toast(data)
    for given in (held, mpmap.read(tmp_path)):
        assert np.abs(mpmap.make_map(given, 4, method="bin").maps.T - SKY).max() < 1e-9
    samples = next(held.open(held.objects[0], "").read([1], [(5, 99)]))
    assert np.shares_memory(samples.signal, data.obs[0].detdata["signal"].data)


def test_what_cannot_be_followed_is_refused():
    data = simulated(noise=False)
    binning = ops.BinMap(**pointing())
    templates = ops.TemplateMatrix(templates=[toast.templates.Fourier2D()])
    offsets = ops.TemplateMatrix(templates=[toast.templates.Offset()])
    for operator, cause in [
        (MapMaker(binning=binning, template_matrix=offsets, mask="mask.fits"), "the trait 'mask'"),
        (MapMaker(binning=binning, template_matrix=templates), "the template Fourier2D"),
        (MapMaker(binning=ops.BinMap(pre_process=ops.Copy(), **pointing())), "'pre_process'"),
        (MapMaker(binning=ops.BinMap(det_flags="flag", **pointing())), "did you mean 'flags'"),
        (Madam(params={"pixmode_map": 0}, **pointing()), "pixmode_map"),
        (Madam(params={"base_frist": 1}, **pointing()), "did you mean 'base_first'"),
        (Madam(params={"cglimit": "small"}, **pointing()), "'cglimit' must be a number"),
        (Madam(params={"file_inmask": "mask.fits"}, **pointing()), "file_inmask"),
        (Madam(), "set pixel_pointing"),
    ]:
        with pytest.raises(mpmap.InputError, match=cause):
            operator.apply(data)


def test_aux_is_shared_or_detector_data():
    data = simulated()
    adapted, one = mpmap.from_toast(data, aux=["hwp_angle", "signal"]), data.obs[0]
    found = aux_contents(adapted.open(adapted.objects[0], "scan"))
    assert_array_equal(found["hwp_angle"], [one.shared["hwp_angle"].data] * 14)
    assert_array_equal(found["signal"], [one.detdata["signal"][d] for d in one.local_detectors])
    with pytest.raises(mpmap.InputError, match=r"observation 0: .* did you mean 'hwp_angle'"):
        mpmap.make_map(mpmap.from_toast(data, aux=["hwp_angel"]), 4)


def test_bands_and_weather_are_properties():
    data = simulated(noise=False)
    data.obs[0].telescope.site.weather = toast.weather.Weather(pwv=0.15 * u.cm)
    adapted = mpmap.from_toast(data)
    header = adapted.open(adapted.objects[0], "scan").header
    assert header.detector_properties["band"] == ("f150",) * 14
    assert header.properties["pwv"] == pytest.approx(1.5)


def test_its_dipole_is_subtracted_and_its_site_is_known():
    data = simulated(noise=False)
    for velocity in (one.shared["velocity"] for one in data.obs):
        velocity.set(0.5 * velocity.data, (0, 0))  # so that the Earth's would not do
    apex = {"solar_gal_lon": 264.021 * u.deg, "solar_gal_lat": 48.253 * u.deg}
    ops.SimDipole(coord="C", solar_speed=369.816 * u.km / u.s, **apex).apply(data)
    held, options = mpmap.from_toast(data), {"method": "bin", "clean": False, "stokes": "I"}
    assert np.abs(mpmap.make_map(held, 4, **options).maps).max() > 1e-3
    assert np.abs(mpmap.make_map(held, 4, dipole="total", **options).maps).max() < 1e-8
    assert held.objects[0].site() is None
    data.obs[0].telescope.site = toast.GroundSite("a", -23 * u.deg, -68 * u.deg, 5000 * u.m)
    assert held.objects[0].site() == pytest.approx((-68, -23, 5000))
