"""AxisManagers that sotodlib simulates, saves and maps itself."""

from pathlib import Path

import numpy as np
import pytest
import so3g
from launching import on_ranks
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from pixell import enmap
from reading import aux_contents, source_of
from scipy.spatial.transform import Rotation
from sotodlib import coords, core, hwp

import mpmap
from mpmap.pointing.horizon import attitude
from mpmap.pointing.site import Site

N, RATE, ARCSEC = 6000, 40.0, np.pi / 648000


def manager(index=0, site="so_lat", roll=0.0):
    """Six detectors that scan across RA = 0, without a signal."""
    random, time = np.random.default_rng(index), np.arange(N) / RATE
    names = [f"d{row}" for row in range(6)]
    tod = core.AxisManager(core.LabelAxis("dets", names), core.OffsetAxis("samps", N))
    tod.wrap("timestamps", 1750087700 + 86164 * index + time, [(0, "samps")])
    boresight, plane = core.AxisManager(tod.samps), core.AxisManager(tod.dets)
    angles = {
        "az": 3.14 + 0.06 * np.sin(time),
        "el": 0.9 + 0.02 * np.sin(time / 7),
        "roll": roll + 0 * time,
    }
    for name, values in angles.items():
        boresight.wrap(name, values, [(0, "samps")])
    for name, reach in {"xi": 0.01, "eta": 0.01, "gamma": 1.5}.items():
        plane.wrap(name, random.uniform(-reach, reach, 6), [(0, "dets")])
    tod.wrap("boresight", boresight).wrap("focal_plane", plane)
    tod.wrap("site", np.array([site])).wrap("weather", np.array(["typical"]))
    tod.wrap("obs_info", core.AxisManager().wrap("obs_id", f"obs{index}"))
    ra = so3g.proj.CelestialSightLine.az_el(
        tod.timestamps, *angles.values(), site, "toco"
    ).coords()[:, 0]
    tod.timestamps -= np.angle(np.exp(1j * ra).mean()) / (2 * np.pi) * 86164
    cuts = so3g.proj.RangesMatrix.from_mask(np.repeat(random.random((6, N // 50)) < 0.1, 50, 1))
    tod.wrap("flags", core.FlagManager.for_tod(tod))
    tod.flags.wrap("glitch_flags", cuts, [(0, "dets"), (1, "samps")])
    return tod


def observed(variant="fejer1", scale=1.0, **settings):
    tod, box = manager(**settings), np.radians([[-66, 9], [-57, -9]])
    sky = enmap.zeros(*enmap.fullsky_geometry(res=np.radians(0.5), variant=variant)).submap(box)
    sky = enmap.enmap(np.random.default_rng(1).normal(size=(3, *sky.shape)), sky.wcs)
    projector = coords.P.for_tod(
        tod, geom=sky.geometry, comps="TQU", site=str(tod.site[0]), cuts=tod.flags.glitch_flags
    )
    noise = np.random.default_rng(2).normal(0, 0.3, (6, N))
    signal = (scale * (projector.from_map(sky) + noise)).astype("f4")
    return tod.wrap("signal", signal, [(0, "dets"), (1, "samps")]), projector, sky


@pytest.mark.parametrize("site", ["so", "so_sat1", "so_sat2", "so_sat3", "act"])
@pytest.mark.parametrize("weather", ["typical", "vacuum", "so", "act", "sa"])
def test_pointing_is_so3gs(site, weather):
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(1.45e9, 1.95e9, 300))
    azimuth, elevation, roll = random.uniform([[-3], [0.35], [-3]], [[9], [1.5], [3]], (3, 300))
    sight = so3g.proj.CelestialSightLine.az_el(times, azimuth, elevation, roll, site, weather)
    theirs = Rotation.from_quat(np.roll(np.array(sight.Q), -1, axis=1))
    ours = Rotation.from_quat(attitude(Site.of(site, weather), times, azimuth, elevation, roll))
    assert (ours * theirs.inv()).magnitude().max() < 0.05 * ARCSEC


@pytest.mark.filterwarnings("ignore:the data scatter")
@pytest.mark.parametrize(
    ("settings", "unit", "compression"),
    [
        ({}, "K", None),
        ({"roll": 0.7, "variant": "cc"}, "K", "gzip"),
        ({"site": "act", "scale": 1e6}, "uK", "flac"),
    ],
)
def test_files_give_sotodlibs_binned_maps(tmp_path, settings, unit, compression):
    tod, projector, sky = observed(**settings)
    flac = {"signal": {"type": "flacarray", "args": {"quanta": 1.0}}}
    storage = {"encodings": flac} if compression == "flac" else {"compression": compression}
    tod.save(str(tmp_path / "a.h5"), **storage)
    enmap.write_map(str(tmp_path / "sky.fits"), sky)
    (tmp_path / "white.txt").write_text("1 1\n9 1\n")
    options = {"method": "bin", "noise": str(tmp_path / "white.txt"), "out": tmp_path / "maps"}
    data = mpmap.read(tmp_path / "a.h5", input_unit=unit)
    mpmap.make_map(data, geometry=tmp_path / "sky.fits", **options)
    found, hits = (enmap.read_map(str(tmp_path / f"maps/{name}.fits")) for name in ("map", "hits"))
    assert enmap.read_map_geometry(str(tmp_path / "maps/map.fits"))[1].wcs.compare(found.wcs.wcs)
    assert_allclose(found.posmap(), sky.posmap(), atol=1e-12)
    assert_array_equal(hits, projector.to_weights(tod)[0, 0])
    assert hits[:, sky.posmap()[1, 0] > 0].any() and hits[:, sky.posmap()[1, 0] < 0].any()
    wanted = projector.remove_weights(tod=tod) / settings.get("scale", 1)
    solved = found[0] != 0
    assert solved.sum() > 10 and np.abs(found - wanted)[:, solved].max() < 1e-3


def test_sotodlibs_demodulation_gives_the_sky_back():
    tod, sky = manager(), np.array([1.0, 0.3, -0.2])
    tod.wrap("hwp_angle", np.arange(N) / RATE * 2.1 * 2 * np.pi % (2 * np.pi), [(0, "samps")])
    shape, wcs = enmap.fullsky_geometry(res=np.radians(2))
    projector = coords.P.for_tod(tod, geom=(shape, wcs), comps="TQU", hwp=True)
    parts = [projector.from_map(enmap.ones(shape, wcs) * c[:, None, None]) for c in np.eye(3)[1:]]
    turned = (parts[0] + 1j * parts[1]) * np.exp(4j * tod.hwp_angle)
    noise = np.random.default_rng(0).normal(0, 0.01, (6, N))
    signal = sky[0] + sky[1] * turned.real + sky[2] * turned.imag + noise
    tod.wrap("signal", signal.astype("f4"), [(0, "dets"), (1, "samps")])
    hwp.demod_tod(tod)
    for field in (None, "signal"):
        data = mpmap.from_sotodlib(tod, signal_field=field)
        result = mpmap.make_map(data, geometry=(shape, wcs), method="bin")
        assert_allclose(np.median(result.maps, axis=1), sky, atol=3e-3)


def test_the_signal_is_not_copied_and_a_mask_may_be_pixells():
    tod, _, sky = observed()
    data = mpmap.from_sotodlib([tod])
    samples = next(data.open(tod, "").read([1], [(5, 99)]))
    assert np.shares_memory(samples.signal, tod.signal)
    mask = (sky[0] > -1).astype(float)
    maps = (
        mpmap.make_map(data, geometry=sky, method="destripe", mask=m)
        for m in (mask, np.array(mask))
    )
    assert_array_equal(*(result.maps for result in maps))
    with pytest.raises(mpmap.InputError, match="observation 0: expected an AxisManager"):
        mpmap.make_map(mpmap.from_sotodlib("tod"), 4)


def held_and_stored(world, folder):
    """Rank 0 has all of one observation and half of the other, and rank 1 has nothing."""
    (first, _, sky), second = observed(), observed(index=1, roll=1.0)[0]
    if world.rank == 0:
        for number, tod in enumerate((first, second)):
            tod.save(str(Path(folder, f"{number}.h5")))
    halves = [second.restrict("dets", second.dets.vals[k::2], in_place=False) for k in (0, 1)]
    shares = [[first, second]] if world.size == 1 else [[first, halves[0]], [], [halves[1]]]
    world.Barrier()
    options = {"geometry": sky.geometry, "tol": 1e-10}
    found = mpmap.make_map(mpmap.from_sotodlib(shares[world.rank]), **options)
    wanted = mpmap.make_map(mpmap.read(folder), **options)
    assert_array_equal(found.hits, wanted.hits)
    assert_allclose(found.maps, wanted.maps, atol=1e-6)
    with pytest.raises(mpmap.InputError, match="counted twice"):
        mpmap.make_map(mpmap.from_sotodlib([first] * (2 if world.size == 1 else 1)), **options)


def test_memory_gives_the_map_of_files(tmp_path):
    held_and_stored(MPI.COMM_WORLD, str(tmp_path))


def test_so_it_does_on_three_ranks(tmp_path):
    on_ranks(held_and_stored, 3, tmp_path)


def test_aux_is_any_path(tmp_path):
    tod, signal = manager(), np.random.default_rng(0).normal(size=(6, N))
    tod.wrap("signal", signal, [(0, "dets"), (1, "samps")])
    tod.save(str(tmp_path / "a.h5"))
    names = ["boresight.az", "signal"]
    held = mpmap.from_sotodlib(tod, aux=names).open(tod, "scan")
    for found in map(aux_contents, (held, source_of(tmp_path / "a.h5", aux=names))):
        assert_array_equal([found[name] for name in names], [[tod.boresight.az] * 6, signal])
    with pytest.raises(mpmap.InputError, match=r"observation 0: .* did you mean 'boresight\.az'"):
        mpmap.make_map(mpmap.from_sotodlib(tod, aux=["boresight.azi"]), 4)


def test_det_info_and_obs_info_are_properties():
    tod = observed()[0]
    info, wafer = core.AxisManager(tod.dets), core.AxisManager(tod.dets)
    wafer.wrap("bandpass", np.array(["f090", "f150"] * 3), [(0, "dets")])
    tod.wrap("det_info", info.wrap("wafer", wafer))
    if "obs_info" not in tod:
        tod.wrap("obs_info", core.AxisManager())
    tod.obs_info.wrap("pwv_mean", 1.25)
    picked = mpmap.from_sotodlib(tod).streams(detectors="band=f150&pwv=1.25")
    assert [stream.detector for stream in picked] == ["d1", "d3", "d5"]
