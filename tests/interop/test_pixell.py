"""pixell reads and joins mpmap's CAR maps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pixell import enmap

import mpmap

SKY = np.array([1.0, 0.5, 0.2])


def mapped(folder, middle=40.0, **options):
    """A patch of 16 by 6 degrees about this right ascension, with a uniform COSMO sky."""
    ra, dec, psi = np.radians(np.random.default_rng(0).uniform(-1, 1, (3, 4000)).T * [8, 3, 90]).T
    scan = mpmap.Observation(
        signal=SKY @ [np.ones(4000), np.cos(2 * psi), np.sin(2 * psi)],
        theta=np.pi / 2 - dec,
        phi=ra + np.radians(middle),
        psi=psi,
        sample_rate=10.0,
        noise=mpmap.OneOverF(1.0),
    )
    mpmap.make_map([scan], car=60, method="bin", clean=False, out=folder, **options)
    return lambda name: enmap.read_map(str(folder / f"{name}.fits"))


@pytest.mark.parametrize("polconv", ["COSMO", "IAU"])
@pytest.mark.parametrize("stokes", ["IQU", "QU"])
def test_u_has_the_sign_that_pixell_expects(tmp_path, polconv, stokes):
    read = mapped(tmp_path, polconv=polconv, stokes=stokes)
    cosmo = mapped(tmp_path / "cosmo", stokes=stokes)
    for name in ("map", "binned", "wmap", "weights"):
        assert_allclose(read(name), cosmo(name), atol=1e-9)
    assert enmap.read_map_geometry(str(tmp_path / "map.fits"))[1].wcs.compare(cosmo("map").wcs.wcs)
    if stokes == "IQU":
        assert_allclose(read("map")[:, 3, 8], SKY)


@pytest.mark.parametrize("middle", [0.0, 90.0, 270.0])
def test_overlapping_patches_join(tmp_path, middle):
    parts = [mapped(tmp_path / str(k), middle + k)("hits") for k in (-4, 4)]
    whole = enmap.zeros(*enmap.union_geometry([part.geometry for part in parts]))
    for part in parts:
        whole.insert(part, op=np.add)
    assert whole.shape[1] == parts[0].shape[1] + 8 and whole.sum() == 8000
