"""Selections, masks, splits, pairs and further signals."""

import gc
import tracemalloc
from dataclasses import replace

import healpy
import numpy as np
import pytest
from dense import NSIDE, RATE, Dense, error, tiny

import mpmap
from benchmarks.workloads import simulated

PROBLEM = tiny(3)
DENSE = Dense(PROBLEM)
SMALL = {
    "scan": {"passes": 4, "duration": 1500, "sample_rate": 20},
    "focal_plane": {"detectors": 4, "hwp_rate": 1.1},
    "sky": {"nside": 128},
}


def solve(data=None, nside=NSIDE, **options):
    return mpmap.make_map(
        PROBLEM.observations() if data is None else data, nside, tol=1e-12, **options
    )


def test_an_array_that_a_result_lacks_is_not_suggested():
    with pytest.raises(mpmap.InputError, match="no array 'binned'; choose from maps, covariance"):
        replace(solve(), binned=None).full_sky("binned")


def piece(scan, start, stop):
    span = np.s_[:, start:stop]
    arrays = {key: getattr(scan, key)[span] for key in ("signal", "pixels", "weights", "flags")}
    return scan.observation(**arrays, azimuth=None, hwp_angle=None, name=None)


def test_chunks_are_equal_pieces_that_no_baseline_straddles():
    first, second = PROBLEM.scans
    pieces = [piece(first, 0, 68), piece(first, 68, 137), piece(second, 0, 84)]
    assert error(solve(chunk=9.0).maps, solve(pieces).maps) < 1e-9
    assert error(solve(chunk=9.0).maps, solve().maps) > 1e-3


def test_selecting_times_and_detectors():
    first, second = PROBLEM.scans
    chosen = solve(start=2.05, stop=1000 + 60 / RATE)
    assert error(chosen.maps, solve([piece(first, 21, 137), piece(second, 0, 60)]).maps) < 1e-9
    kept = [first.observation([0, 2]), second.observation([0, 2])]
    assert error(solve(detectors="d[0-2]", exclude=["d1"]).maps, solve(kept).maps) < 1e-9


@pytest.mark.parametrize("mask_nside", [1, 2, 8])
def test_a_mask_hides_samples_from_the_offsets_but_not_from_the_map(mask_nside):
    hidden = {1: [4, 5, 6, 7], 2: [3], 8: [3]}[mask_nside]
    mask = np.ones(12 * mask_nside**2, int)
    mask[{1: 1, 2: 3, 8: 3 * 16 + 5}[mask_nside]] = 0
    F = DENSE.offsets(10)
    offsets = Dense(PROBLEM, hidden=hidden).amplitudes(F, DENSE.prior(10))
    result = solve(mask=mask)
    assert error(result.maps, DENSE.bin(DENSE.d - F @ offsets, centred=True)) < 1e-8
    assert error(result.binned, DENSE.bin()) < 1e-12
    assert result.hits.tolist() == DENSE.hits.tolist()


def test_an_auxiliary_stream_and_a_cut_of_the_solver_hide_samples_too():
    whole = solve()
    cut = np.sort(whole.rcond)[2:4].mean()
    hidden, F = whole.observed[whole.rcond < cut], DENSE.offsets(10)
    offsets = Dense(PROBLEM, hidden=hidden).amplitudes(F, DENSE.prior(10))
    wanted = DENSE.bin(DENSE.d - F @ offsets, centred=True)
    data = [scan.observation(aux={"src": np.isin(scan.pixels, hidden)}) for scan in PROBLEM.scans]
    assert error(whole.maps, wanted) > 1e-3
    assert error(solve(data, mask_field="src").maps, wanted) < 1e-8
    assert error(solve(destripe_rcond=cut).maps, wanted) < 1e-8
    with pytest.raises(mpmap.InputError, match="mask_field 'sun' is not among its aux"):
        solve(data, mask_field="sun")


def test_offsets_can_be_solved_at_another_resolution():
    coarse = replace(PROBLEM, scans=[replace(s, pixels=s.pixels >> 2) for s in PROBLEM.scans])
    F = DENSE.offsets(10)
    offsets = Dense(coarse).amplitudes(F, DENSE.prior(10))
    assert error(solve(destripe_nside=1).maps, DENSE.bin(DENSE.d - F @ offsets, True)) < 1e-8


def test_ring_ordering_iau_and_angles():
    def changed(scan):
        return np.where(scan.pixels < 0, -1, healpy.nest2ring(NSIDE, np.maximum(scan.pixels, 0)))

    nested, ring = (
        solve(),
        solve([s.observation(pixels=changed(s)) for s in PROBLEM.scans], nest=False, polconv="IAU"),
    )
    order = np.argsort(healpy.nest2ring(NSIDE, nested.pixels))
    assert ring.pixels.tolist() == healpy.nest2ring(NSIDE, nested.pixels)[order].tolist()
    assert error(ring.maps, nested.maps[:, order] * [[1], [1], [-1]]) < 1e-9
    np.testing.assert_allclose(
        ring.covariance, nested.covariance[:, order] * np.c_[[1, 1, -1, 1, -1, 1]]
    )

    def as_angles(scan):
        theta, phi = healpy.pix2ang(NSIDE, np.maximum(scan.pixels, 0), nest=True)
        response = scan.weights[..., 1] + 1j * scan.weights[..., 2]
        angles = {"theta": theta, "phi": phi, "psi": np.angle(response) / 2 - 2 * scan.hwp_angle}
        flags, efficiency = scan.flags | (scan.pixels < 0), np.abs(response[:, 0])
        return scan.observation(
            pixels=None, weights=None, flags=flags, efficiency=efficiency, **angles
        )

    assert error(solve([as_angles(scan) for scan in PROBLEM.scans]).maps, nested.maps) < 1e-9


def test_joint_splits_bin_the_whole_solution():
    F = DENSE.offsets(10)
    cleaned = DENSE.d - F @ DENSE.amplitudes(F, DENSE.prior(10))
    cleaned -= DENSE.bin(cleaned)[0].mean()
    first = np.arange(len(cleaned)) < PROBLEM.scans[0].signal.size
    part = solve(split="odd-even").splits["odd-even-1"]
    assert (
        error(part.maps, Dense(replace(PROBLEM, scans=PROBLEM.scans[:1])).bin(cleaned[first]))
        < 1e-8
    )


@pytest.mark.parametrize("method", ["bin", "destripe", "ml", "filter"])
def test_the_parts_of_a_joint_split_add_up_to_the_map(method):
    result = solve(method=method, split="halves", stokes="I")
    parts = [result.splits[f"halves-{n}"] for n in (1, 2)]
    total, weight = np.zeros((2, 48))
    for part in parts:
        total[part.pixels] += part.maps[0] / part.covariance[0]
        weight[part.pixels] += 1 / part.covariance[0]
    assert error(total[result.pixels] / weight[result.pixels], result.maps[0]) < 1e-8
    assert parts[0].hits.sum() == pytest.approx(parts[1].hits.sum(), rel=0.1)


def test_independent_splits_are_solved_on_their_own():
    splits = solve(
        split=["odd-even", "detectors"], split_solve="independent", detector_sets=["d0,d3", "d[12]"]
    ).splits
    assert error(splits["odd-even-2"].maps, solve(PROBLEM.observations()[1:]).maps) < 1e-9
    assert error(splits["detectors-2"].maps, solve(detectors=["d1", "d2"]).maps) < 1e-9


@pytest.mark.parametrize("method", ["bin", "destripe"])
def test_null_maps_hold_no_signal_and_have_the_variance_of_their_covariance(method):
    options = {
        "method": method,
        "split": ("halves", "odd-even", "detectors"),
        "split_solve": "independent",
    }
    quiet = simulated("paper", SMALL | {"noise": {"add": False}})
    white = simulated("paper", SMALL | {"noise": {"f_knee": 0}})
    without, noisy = quiet.make_map(**options), white.make_map(**options)
    for name in options["split"]:
        assert np.abs(without.splits[f"{name}-null"].maps).max() < 1e-6 * without.maps.std()
        null = noisy.splits[f"{name}-null"]
        ratios = np.mean(null.maps**2 / null.covariance[[0, 3, 5]], axis=1)
        np.testing.assert_allclose(ratios, 1, atol=4 * np.sqrt(2 / len(null.pixels)))


def test_pair_differences_reject_what_the_pair_shares():
    changes = SMALL | {"focal_plane": {"detectors": 6, "hwp_rate": 0}, "noise": {"f_knee": 0.02}}
    calm, stormy = (
        simulated("paper", changes | {"atmosphere": {"kind": k}}, expanded=False)
        for k in ("none", "common")
    )
    result = stormy.make_map(pair_difference=True, tol=1e-10)
    assert result.stokes == "QU" and result.maps.shape == (2, len(result.pixels))
    assert error(result.maps, calm.make_map(pair_difference=True, tol=1e-10).maps) < 1e-6
    whole = calm.make_map(tol=1e-10)
    shared, ours, theirs = np.intersect1d(result.pixels, whole.pixels, return_indices=True)
    assert len(shared) > 0.9 * len(result.pixels)
    assert error(result.maps[:, ours], whole.maps[1:, theirs]) < 1e-2
    np.testing.assert_allclose(
        result.covariance[:, ours], whole.covariance[3:, theirs], rtol=1e-6, atol=1e-20
    )
    odd = calm.make_map(pair_difference=True, exclude="d0001A")
    assert {item.detector for item in odd.left_out} == {"d0001B"}


@pytest.mark.parametrize("method", ["bin", "destripe", "ml", "filter"])
def test_one_set_up_serves_many_signals(method):
    other = PROBLEM.with_signal(lambda s: np.where(s.flags, np.nan, s.signal[::-1] + 50))
    options = {"method": method, "tol": 1e-12, "chunk": 9.0, "exclude": "d1"}
    maker = mpmap.MapMaker(PROBLEM.observations(unit="mK"), NSIDE, **options)
    first = maker.solve()
    result = maker.solve([scan.signal for scan in other.scans])
    assert (
        error(result.maps, mpmap.make_map(other.observations(unit="mK"), NSIDE, **options).maps)
        < 1e-9
    )
    assert np.array_equal(maker.solve().maps, first.maps)
    with pytest.raises(mpmap.InputError, match="must be finite"):
        maker.solve([np.full_like(scan.signal, np.inf) for scan in other.scans])


@pytest.mark.parametrize("split_solve", ["joint", "independent"])
def test_further_signals_go_with_masks_and_splits(split_solve):
    other = PROBLEM.with_signal(lambda scan: scan.signal[::-1])
    options = {"mask": np.arange(48) != 2, "split": "halves", "split_solve": split_solve}
    maker = mpmap.MapMaker(PROBLEM.observations(), NSIDE, tol=1e-12, **options)
    result, expected = (
        maker.solve([s.signal for s in other.scans]),
        solve(other.observations(), **options),
    )
    assert error(result.maps, expected.maps) < 1e-9 and error(result.binned, expected.binned) < 1e-9
    assert error(result.splits["halves-null"].maps, expected.splits["halves-null"].maps) < 1e-9


def test_the_callers_arrays_are_not_changed():
    problem = tiny(3)
    for scan in problem.scans:
        for array in (scan.signal, scan.pixels, scan.weights, scan.flags):
            array.flags.writeable = False
    assert error(solve(problem.observations(), method="ml").maps, DENSE.likelihood()) < 1e-7


SCAN = PROBLEM.scans[0]


@pytest.mark.parametrize(
    "changes,options,message",
    [
        ({}, {"nside": 3}, "power of 2"),
        ({}, {"basline": 1}, "did you mean 'baseline'"),
        ({}, {"method": "destrip"}, "did you mean 'destripe'"),
        ({}, {"tol": 0}, "must be above 0"),
        ({}, {"method": "ml", "prior": "none"}, "needs a noise model"),
        ({}, {"method": "ml", "ground_bins": 3}, "need method 'destripe'"),
        ({}, {"method": "bin", "mask": np.ones(12)}, "needs method 'destripe'"),
        ({}, {"mask": np.ones(13)}, "full-sky HEALPix array"),
        ({}, {"mask": np.zeros(12)}, "flagged, masked or not finite"),
        ({}, {"detectors": "x*"}, "no detector is named"),
        ({}, {"start": 1e6}, "no samples are selected"),
        ({}, {"rcond": 0.999}, "lower nside or rcond"),
        ({}, {"destripe_nside": 4}, "cannot be used at nside 4"),
        ({}, {"split": "odd-even"}, "odd-even-2 holds no data"),
        ({}, {"pair_difference": True}, "no two detectors"),
        ({}, {"basis": "legendre", "order": 12}, "too short"),
        ({}, {"chunk": 1e-3}, "too short"),
        ({"azimuth": None}, {"ground_bins": 3}, "no azimuth"),
        ({"hwp_angle": None}, {"hwp_harmonics": 2}, "no half-wave plate"),
        ({"weights": None}, {"stokes": "IQU"}, "no polarisation angles"),
        ({"coord": "C"}, {"coord": "G"}, "cannot be rotated"),
        ({"flags": np.ones(137)}, {}, "nothing is left to map"),
        ({"flags": np.ones(137), "noise": None}, {}, "nothing is left to map"),
        ({"signal": SCAN.signal[:, :5]}, {}, "has shape"),
        ({"pixels": SCAN.pixels * 1.0}, {}, "must hold integers"),
        ({"noise": [mpmap.OneOverF(1)] * 2}, {}, "2 spectra for 3 detectors"),
        ({"sample_rate": 0}, {}, "sample_rate"),
        ({"detectors": 3}, {}, "a list of names"),
        ({"noise": iter([])}, {}, "or a list of them"),
        ({"noise": np.array(1.0)}, {}, "or a list of them"),
    ],
)
def test_bad_input_names_its_cause(changes, options, message):
    with pytest.raises(mpmap.InputError, match=message):
        mpmap.make_map([SCAN.observation(**changes)], **{"nside": NSIDE} | options)


def test_what_cannot_fit_in_memory_is_refused_before_reading():
    vast = {name: np.broadcast_to(0, (1000, 10**9)) for name in ("signal", "pixels")}
    with pytest.raises(mpmap.InputError, match="would need at least"):
        mpmap.make_map([mpmap.Observation(**vast, sample_rate=100.0)], 1, method="ml")


@pytest.mark.parametrize("method", ["destripe", "ml", "filter"])
def test_a_map_leaves_no_memory_to_the_garbage_collector(method):
    workload = simulated("demo", {"scan": {"duration": 300}, "focal_plane": {"detectors": 4}})
    workload.make_map(method=method)
    gc.disable()
    tracemalloc.start()
    try:
        workload.make_map(method=method)
        left, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert left < 200_000 < peak / 10
