"""The smooth sky, its pixel means, and gain errors."""

import healpy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from mpmap.errors import InputError
from mpmap.sim.config import configure, merge
from mpmap.sim.simulation import Simulation
from mpmap.tod import scanning

TABLE = {
    "scan": {"passes": 2, "duration": 60, "sample_rate": 8, "spin_period": 30},
    "focal_plane": {"detectors": 4, "radius": 10, "hwp_rate": 0.7},
    "sky": {"nside": 8, "smooth": True},
}


def simulate(**changes):
    return Simulation(configure(None, merge(TABLE, changes)))


def rough(simulation, nside):
    """The same sky at the centres of all pixels of `nside`, by a transform on rings."""
    sky = {"nside": nside, "lmax": 2 * simulation.nside, "smooth": False}
    return simulate(sky=sky).sky(range(12 * nside**2))


def pointing(seen, row):
    """The lines of sight (n, 3), and twice the polarisation angle."""
    attitude = Rotation.from_quat(np.array(seen.boresight))
    attitude *= Rotation.from_quat(seen.focal_plane[row])
    sight, sensitive = attitude.apply([0, 0, 1]), attitude.apply([1, 0, 0])
    east = np.cross([0, 0, 1], sight)
    south = np.cross(east, sight)
    psi = np.arctan2((sensitive * east).sum(axis=1), (sensitive * south).sum(axis=1))
    return sight, 2 * (psi + 2 * seen.hwp_angle)


@pytest.mark.parametrize("kind", ["sabre", "satellite"])
def test_each_sample_sees_its_own_position(kind):
    simulation = simulate(scan={"kind": kind})
    seen, fine = simulation.observation(1, noise=False), rough(simulation, 256)
    sums, differences = [], []
    for row in (0, 2):  # the two of a pair separate I from the far weaker Q and U
        sight, angle = pointing(seen, row)
        i, q, u = (healpy.get_interp_val(m, *healpy.vec2ang(sight), nest=True) for m in fine)
        first, second = seen.signal[row : row + 2]
        sums.append([(first + second) / 2, i])
        differences.append([(first - second) / 2, q * np.cos(angle) + u * np.sin(angle)])
    for found, wanted in (np.hstack(sums), np.hstack(differences)):
        assert np.std(found - wanted) < 2e-3 * np.std(wanted)
    pixelated = simulate(scan={"kind": kind}, sky={"smooth": False}).observation(1, noise=False)
    assert np.std(pixelated.signal - seen.signal) > 0.1 * np.std(seen.signal)


def test_the_truth_is_the_mean_over_the_pixel():
    simulation = simulate()
    means = simulation.sky(range(768))
    averaged, scale = rough(simulation, 256).reshape(3, 768, -1).mean(axis=2), means.std(axis=1)
    assert ((means - averaged).std(axis=1) < 2e-3 * scale).all()
    assert ((means - rough(simulation, 8)).std(axis=1) > 0.03 * scale).all()


@given(st.lists(st.integers(0, 3), min_size=1, max_size=4), st.integers(1, 2000))
def test_the_data_depend_neither_on_the_rows_nor_on_the_batches(rows, batch):
    simulation = simulate(gain_errors={"detector": 0.1, "observation": 0.1})
    whole = simulation.observation(0, noise=False).signal
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scanning, "BATCH", batch)
        part = simulation.observation(0, rows, noise=False).signal
    assert_allclose(part, whole[rows], rtol=0, atol=1e-17)


def test_a_file_is_made_smooth(tmp_path):
    cmb = simulate()
    healpy.write_map(tmp_path / "a.fits", rough(cmb, 8), nest=True, column_units="K", dtype=float)
    sky = {"kind": "file", "file": tmp_path / "a.fits"}
    from_file, from_cmb = (s.observation(0, noise=False).signal for s in (simulate(sky=sky), cmb))
    assert_allclose(from_file, from_cmb, rtol=0, atol=1e-11)
    with pytest.raises(InputError, match="gives only 16"):
        simulate(sky=sky | {"lmax": 17})
    holed = np.where(np.arange(768) == 5, healpy.UNSEEN, 1.0)
    healpy.write_map(tmp_path / "b.fits", holed, column_units="K", dtype=float)
    with pytest.raises(InputError, match=r"whole sky, and .*b\.fits lacks"):
        simulate(sky=sky | {"file": tmp_path / "b.fits"})


def test_gains_multiply_the_data_and_not_the_model():
    air = {"kind": "common"}
    wrong = simulate(atmosphere=air, gain_errors={"detector": 0.1, "observation": 0.03})
    seen, perfect = wrong.observation(1), simulate(atmosphere=air).observation(1)
    assert_allclose(seen.signal, perfect.signal * wrong.gains(1)[:, None], rtol=1e-14)
    assert_array_equal(seen.noise.couplings, perfect.noise.couplings)
    assert not wrong.observation(1, sky=False, noise=False).signal.any()


def test_gains_scatter_as_asked():
    errors = {"detector": 0.1, "observation": 0.03}
    simulation = simulate(focal_plane={"detectors": 1000}, gain_errors=errors)
    first, second = np.log(simulation.gains(0)), np.log(simulation.gains(1))
    assert np.mean(first * second) ** 0.5 == pytest.approx(0.1, rel=0.1)
    assert np.std(first - second) / 2**0.5 == pytest.approx(0.03, rel=0.1)
    assert abs(np.corrcoef(first, np.log(simulation.gains(0, realisation=1)))[0, 1]) < 0.12
