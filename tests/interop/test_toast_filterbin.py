"""The filtered map and the observation matrix of TOAST's FilterBin, on TOAST's own data."""

import healpy
import numpy as np
import pytest
from astropy import units as u
from launching import on_ranks
from toast import ops
from toast.ops.filterbin import combine_observation_matrix
from toast.ops.obsmat import ObsMat

import mpmap
from benchmarks.peers.toast_ground import binning, kept_map, simulated
from mpmap.interop.toast import FilterBin

NSIDE, SCENE = 16, {"horns": 1, "seconds": 200, "rate": 8, "flagged": 0.05}
FILTERS = [
    {"poly_filter_order": 3, "hwp_filter_order": 2},
    {"poly_filter_order": 1, "ground_filter_order": 6, "split_ground_template": True},
    {
        "poly_filter_order": 0,
        "ground_filter_bin_width": 2.3 * u.deg,
        "poly_filter_view": "scanning",
    },
    {"poly_filter_order": None, "ground_filter_order": 4},
]


def off(found, wanted):
    return np.abs(found - wanted).max() / np.abs(wanted).max()


@pytest.mark.parametrize("traits", FILTERS)
def test_the_operator_gives_toasts_map_matrix_and_signal(tmp_path, traits):
    both = []
    for kind, name in ((ops.FilterBin, "theirs"), (FilterBin, "ours")):
        data = simulated(**SCENE)
        output = {
            "output_dir": str(tmp_path),
            "write_obs_matrix": True,
            "keep_final_products": True,
        }
        kind(name=name, binning=binning(NSIDE), **output, **traits).apply(data)
        if name == "theirs":
            combine_observation_matrix(str(tmp_path / "theirs_obs_matrix"))
        stored = healpy.read_map(tmp_path / f"{name}_filtered_map.fits", None, nest=True)
        matrix = ObsMat(str(tmp_path / f"{name}_obs_matrix.npz")).matrix
        one = data.obs[1]
        good = (one.detdata["flags"].data == 0) & (one.shared["flags"].data & 15 == 0)
        signal = one.detdata["signal"].data[good]
        both.append(
            (
                kept_map(data, f"{name}_filtered_map"),
                matrix,
                signal,
                np.where(stored == healpy.UNSEEN, 0, stored),
            )
        )
    assert np.count_nonzero(both[0][0][0]) > 10
    for wanted, found in zip(*both):
        assert off(found, wanted) < 1e-6


def with_mpmaps_own_options(world):
    data = simulated(**SCENE | {"horns": 7}, world=world)
    options = {"method": "filterbin", "poly_order": 5, "hwp_harmonics": [1, 2], "clean": False}
    result = mpmap.make_map(mpmap.from_toast(data), NSIDE, **options)
    data, quiet = (
        simulated(**SCENE | {"horns": 7}),
        dict.fromkeys(("write_map", "write_hits", "write_cov", "write_rcond"), False),
    )
    traits = {"poly_filter_order": 5, "hwp_filter_order": 2, "keep_final_products": True}
    ops.FilterBin(name="t", binning=binning(NSIDE), **traits, **quiet).apply(data)
    assert off(result.maps, kept_map(data, "t_filtered_map")[:, result.pixels]) < 1e-6


def test_poly_order_gives_toasts_map_on_two_ranks():
    on_ranks(with_mpmaps_own_options, 2)


def test_what_cannot_be_followed_is_refused_by_name(tmp_path):
    data = simulated(**SCENE)
    for name, value in {
        "deproject_map": "beam.fits",
        "ground_template_time_step": 100,
        "nskip": 2,
        "noiseweight_obs_matrix": True,
        "maskfile": "mask.fits",
        "poly_filter_order": None,
        "poly_filter_view": "scan_leftright",
    }.items():
        with pytest.raises(mpmap.InputError, match=f"'{name}'"):
            FilterBin(binning=binning(NSIDE), output_dir=str(tmp_path), **{name: value}).apply(data)


def test_the_fit_has_its_own_flags_and_the_weighted_maps_are_toasts(tmp_path):
    both, names = [], ("filtered_map", "noiseweighted_filtered_map", "noiseweighted_unfiltered_map")
    for kind in (ops.FilterBin, FilterBin):
        data = simulated(**SCENE)
        for one in data.obs:
            source = np.arange(one.n_local_samples) % 97 < 6
            one.detdata["signal"].data[:, source] += 0.1
            one.detdata["flags"].data[:, source] |= 8
        traits = {"det_flag_mask": 15, "rcond_threshold": 1e-2, "output_dir": str(tmp_path)}
        traits |= {
            f"write_{n}": True for n in ("binmap", "noiseweighted_map", "noiseweighted_binmap")
        }
        kind(name=kind.__module__, binning=binning(NSIDE), **traits).apply(data)
        paths = [tmp_path / f"{kind.__module__}_{name}.fits" for name in names]
        both.append(np.array([healpy.read_map(path, None) for path in paths]))
    solved = both[0][0, 0] != 0
    assert solved.sum() > 10
    for wanted, found in zip(*both):
        assert off(found[:, solved], wanted[:, solved]) < 1e-6
