"""With templates, mpmap's MapMaker and Madam solve the problem that TOAST's MapMaker does."""

from pathlib import Path

import healpy
import numpy as np
import pytest
import toast
from astropy import units as u
from launching import on_ranks
from mpi4py import MPI
from numpy.testing import assert_array_equal
from scipy import sparse
from toast import ops
from toast.templates import Offset, Periodic, SubHarmonic
from toast_scenes import PLAIN, apart, binning, both, copy_of, run, scene

import mpmap
from mpmap.interop.toast import Madam, MapMaker

pytestmark = pytest.mark.filterwarnings(
    "ignore:(the res|the bands|mpmap ignores the trait 'good_fr)"
)
LIMITS = {"convergence": 1e-20, "iter_max": 500, "iter_min": 500}
LIMITS |= {"map_rcond_threshold": 1e-3, "solve_rcond_threshold": 1e-3}


def offsets(seconds=20, **traits):
    return Offset(step_time=seconds * u.s, noise_model="noise_model", good_fraction=0.0, **traits)


def solving(*templates, **traits):
    matrix = ops.TemplateMatrix(templates=list(templates or [offsets()]))
    return LIMITS | {"binning": binning(), "template_matrix": matrix} | traits


def add_source(data):
    """Bright samples with a bit of their own, in the detectors' flags."""
    for one in data.obs:
        bright = np.arange(one.n_local_samples) % 97 < 6
        one.detdata["signal"].data[:, bright] += 0.01
        one.detdata["flags"].data[:, bright] |= 8


def add_mask(data, dtype=np.uint8):
    where = toast.PixelDistribution(12 * 64**2, 1, np.arange(1), data.comm.comm_world)
    data["sources"] = toast.PixelData(where, dtype)
    data["sources"].data.reshape(-1)[::5] = 1


CASES = {
    "flags": lambda: solving(binning=binning(det_flag_mask=15), map_binning=binning()),
    "coarser": lambda: solving(
        binning=binning(32, pixels={"pixels": "coarse"}, pixel_dist="coarse"), map_binning=binning()
    ),
    "rcond": lambda: solving(solve_rcond_threshold=0.35),
    "mask": lambda: solving(mask="sources"),
    "view": lambda: solving(offsets(6), binning=binning(pixels={"view": "scanning"})),
    "periodic": lambda: solving(
        offsets(), Periodic(key="hwp_angle", bins=5, pattern="D[0-2]"), binning=binning(16)
    ),
    "increment": lambda: solving(Periodic(key="hwp_angle", bins=None, increment=1.3)),
}


@pytest.mark.parametrize("case", CASES)
def test_the_destriped_map_is_toasts(data, tmp_path, case):
    def prepare(data):
        add_source(data), add_mask(data)

    theirs, ours = both(data, tmp_path, CASES[case], prepare)
    assert_array_equal(ours["m_hits"], theirs["m_hits"])
    assert apart(ours["m_map"], theirs["m_map"], level=True) < 1e-6
    usual = solving(binning=binning(healpy.npix2nside(ours["m_map"].shape[1])))
    plain = run(MapMaker, data, tmp_path, lambda: usual, prepare)["m_map"]
    shared = (plain[0] != 0) & (ours["m_map"][0] != 0)
    assert apart(plain[:, shared], ours["m_map"][:, shared], level=True) > 1e-3


@pytest.fixture(scope="module")
def data():
    return scene()


def test_a_mask_may_have_signed_bytes(data, tmp_path):
    unsigned = run(MapMaker, data, tmp_path, CASES["mask"], add_mask)
    signed = run(MapMaker, data, tmp_path, CASES["mask"], lambda one: add_mask(one, np.int8))
    assert apart(signed["m_map"], unsigned["m_map"]) < 1e-6


def test_a_link_that_cannot_be_made_is_an_input_error(data, tmp_path):
    (tmp_path / "m_map.fits").mkdir()
    with pytest.raises(mpmap.InputError, match=r"m_map\.fits: cannot be written"):
        run(MapMaker, data, tmp_path, lambda: solving(write_map=True))


@pytest.mark.parametrize("view", [None, "throw"])
def test_subharmonic_gives_the_least_squares_map(data, tmp_path, view):
    """TOAST's own map does not, so its pointing goes into a dense solve."""
    own, chosen, rows = copy_of(data), binning(16), []
    chosen.pixel_pointing.apply(own), chosen.stokes_weights.apply(own)
    for one in own.obs:
        pieces = [np.vander(np.linspace(-1, 1, i.last - i.first), 3) for i in one.intervals[view]]
        for name in one.select_local_detectors(flagmask=7):
            good = (one.detdata["flags"][name] & 7 == 0) & (one.shared["flags"].data & 15 == 0)
            root = sparse.diags(good * one["noise_model"].detector_weight(name).value ** 0.5)
            columns = (3 * one.detdata["pixels"][name][:, None] + np.arange(3)).ravel()
            stored = one.detdata["weights"][name].ravel(), columns, 3 * np.arange(len(good) + 1)
            pointing = sparse.csr_array(stored, shape=(len(good), 3 * 3072))
            parts = pointing, sparse.block_diag(pieces), one.detdata["signal"][name]
            rows.append([root @ part for part in parts])
    pointing, templates, signal = zip(*rows)
    seen = np.flatnonzero(abs(pointing := sparse.vstack(pointing).tocsc()).sum(axis=0))
    design, wanted = (
        sparse.hstack([pointing[:, seen], sparse.block_diag(templates)]),
        np.zeros(9216),
    )
    normal = (design.T @ design).toarray(), design.T @ np.concatenate(signal)
    wanted[seen] = np.linalg.lstsq(*normal, rcond=1e-12)[0][: len(seen)]
    template = SubHarmonic(order=2, view=view)
    ours = run(MapMaker, data, tmp_path, lambda: solving(template, binning=binning(16)))
    assert apart(ours["m_map"], wanted.reshape(-1, 3).T, level=True) < 1e-6


def with_all_at_once(world, folder):
    def traits():
        solve = binning(det_flag_mask=15, pixels={"view": "scanning"})
        final = binning(pixels={"view": "scanning"})
        templates = offsets(), Periodic(key="hwp_angle", bins=5)
        return solving(*templates, binning=solve, map_binning=final, mask="sources")

    split = run(MapMaker, scene(world=world), Path(folder), traits, add_mask)
    alone = run(
        MapMaker, scene(world=MPI.COMM_SELF), Path(folder, str(world.rank)), traits, add_mask
    )
    assert apart(split["m_map"], alone["m_map"]) < 1e-5


def test_three_ranks_give_the_map_of_one(tmp_path):
    on_ranks(with_all_at_once, 3, tmp_path)


def test_too_many_baselines_run_on_across_a_view_with_a_warning(data, tmp_path):
    def traits():
        return solving(offsets(0.1), binning=binning(8, pixels={"view": "scanning"}), iter_max=2)

    with pytest.warns(mpmap.MapWarning, match="baselines run on across the gaps"):
        run(MapMaker, data, tmp_path, traits)


def test_other_differences_of_the_binnings_are_named(data, tmp_path):
    for name, other in {
        "noise_model": binning(noise_model="noise2"),
        "stokes_weights": binning(weights={"mode": "I"}),
        "pixel_pointing": binning(looks={"boresight": "boresight2"}),
    }.items():
        with pytest.raises(mpmap.InputError, match=f"differ in '{name}'"):
            run(MapMaker, data, tmp_path, lambda other=other: solving(map_binning=other))
    with pytest.warns(mpmap.MapWarning, match="out of the fit too"):
        run(MapMaker, data, tmp_path, lambda: solving(map_binning=binning(det_flag_mask=15)))


@pytest.mark.parametrize(
    ("params", "view", "traits"),
    [
        ({"temperature_only": "T"}, None, lambda: solving(binning=binning(weights={"mode": "I"}))),
        ({"pixlim_cross": "3.5d-1"}, None, CASES["rcond"]),
        ({"nside_cross": 32, "write_base": ".false."}, None, CASES["coarser"]),
        ({"base_first": 6}, "scanning", CASES["view"]),
    ],
)
def test_madams_parameters_give_what_toasts_traits_do(data, tmp_path, params, view, traits):
    usual, pointing = {"base_first": 20, "pixlim_map": 1e-3, "cglimit": 1e-20}, binning()
    operator = Madam(params=usual | params | {"path_output": str(tmp_path)}, view=view)
    operator.pixel_pointing, operator.options = pointing.pixel_pointing, PLAIN
    operator.stokes_weights = pointing.stokes_weights
    operator.apply(copy_of(data))
    wanted = run(ops.MapMaker, data, tmp_path, traits)["m_map"]
    assert apart(operator.result.full_sky(fill=0.0), wanted, level=True) < 1e-6
    operator.params |= {"write_base": True}
    with pytest.warns(mpmap.MapWarning, match="ignores the parameter 'write_base'"):
        operator.apply(copy_of(data))
