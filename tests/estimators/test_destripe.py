from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
from dense import DEGENERATE, NSIDE, OWN, RATE, Dense, error, offset_power, tiny
from hypothesis import given
from hypothesis import strategies as st

import mpmap

PROBLEM = tiny()
DENSE = Dense(PROBLEM)


def solve(problem=PROBLEM, correlated=False, **options):
    return mpmap.make_map(
        problem.observations(correlated=correlated),
        NSIDE,
        **{"tol": 1e-12, "basis": "constant", "baseline": 1.0} | options,
    )


def test_binning_gives_the_dense_map_hits_and_covariance():
    result = solve(method="bin")
    assert DEGENERATE in result.observed and DEGENERATE not in result.pixels
    assert result.pixels.tolist() == DENSE.pixels.tolist()
    assert result.hits.tolist() == DENSE.hits.tolist()
    assert error(result.maps, DENSE.bin()) < 1e-12
    np.testing.assert_allclose(result.rcond, DENSE.rcond, atol=1e-7)
    block = DENSE.covariance[3:6, 3:6]
    np.testing.assert_allclose(result.covariance[:, 1], block[np.triu_indices(3)], rtol=1e-10)
    assert result.converged and result.iterations == 0


@pytest.mark.parametrize("solver", ["pcg", "minres"])
@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("prior", ["none", "detector", "correlated"])
def test_agrees_with_a_dense_solve(solver, boundary, prior):
    correlated = prior == "correlated"
    matrix = None if prior == "none" else DENSE.prior(10, correlated, boundary == "periodic")
    result = solve(correlated=correlated, prior=prior, solver=solver, boundary=boundary)
    assert error(result.maps, DENSE.destripe(DENSE.offsets(10), matrix)) < 1e-8
    assert error(result.binned, DENSE.bin()) < 1e-12
    assert result.converged and result.residuals[-1] <= 1e-12 < result.residuals[0]


def test_the_dense_solutions_differ_by_far_more_than_that():
    F = DENSE.offsets(10)
    priors = [None, DENSE.prior(10), DENSE.prior(10, True), DENSE.prior(10, False, True)]
    maps = [DENSE.destripe(F, prior) for prior in priors]
    assert min(error(a, b) for i, a in enumerate(maps) for b in maps[:i]) > 1e-3


@pytest.mark.parametrize("stokes", ["I", "QU"])
def test_other_stokes_components(stokes):
    dense = Dense(PROBLEM, stokes)
    result = solve(stokes=stokes)
    assert result.pixels.tolist() == dense.pixels.tolist()
    assert error(result.maps, dense.destripe(dense.offsets(10), dense.prior(10))) < 1e-8


@given(st.integers(0, 1000), st.integers(4, 60), st.floats(0, 0.5), st.integers(1, 3))
def test_any_baseline_flags_and_threads(seed, length, flagged, threads):
    problem = tiny(seed, ((2, 100 + seed % 23), (1, 61)), flagged)
    dense = Dense(problem)
    result = solve(problem, baseline=length / RATE, prior="none", threads=threads)
    assert error(result.maps, dense.destripe(dense.offsets(length))) < 1e-8
    assert result.hits.tolist() == dense.hits.tolist() and result.converged


@pytest.mark.parametrize("prior", ["none", "detector", "correlated"])
def test_signal_alone_comes_back(prior):
    result = solve(PROBLEM.noiseless(), prior == "correlated", prior=prior, tol=1e-6)
    sky = PROBLEM.sky[:, result.pixels]
    assert error(result.maps, sky - [[sky[0].mean()], [0], [0]]) < 1e-6
    assert result.converged


@pytest.mark.parametrize("method", ["destripe", "ml", "filter"])
@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_a_large_constant_in_any_stream_changes_nothing(method, boundary):
    shifted = PROBLEM.with_signal(
        lambda s: s.signal + 1e4 * np.array([[1], [0], [-3], [2]])[: len(s.signal)]
    )
    options = {"method": method, "boundary": boundary, "tol": 1e-6}
    assert error(solve(shifted, **options).maps, solve(**options).maps) < 1e-9


def test_the_tolerance_is_on_the_true_plain_residual():
    from mpmap.parallel.communicator import Communicator
    from mpmap.parallel.context import Context
    from mpmap.parallel.progress import Progress
    from mpmap.parallel.threads import Threads
    from mpmap.pipeline.mapper import Mapper
    from mpmap.pipeline.options import MapOptions
    from mpmap.pipeline.specs import dataset_spec
    from mpmap.tod.dataset import from_observations

    def levelled(scan):
        good = ~scan.flags & (scan.pixels >= 0) & (scan.pixels != DEGENERATE)
        return scan.signal - np.mean(scan.signal, axis=1, where=good, keepdims=True)

    problem, comm = PROBLEM.with_signal(levelled), Communicator()
    dense = Dense(problem)
    A, b = dense.system(dense.offsets(10), dense.prior(10))
    for solver in ("pcg", "minres"):
        options = MapOptions(nside=NSIDE, tol=1e-4, solver=solver)
        dataset = from_observations(problem.observations(), dataset_spec(options), comm)
        method = Mapper(dataset, options, Context(comm, Progress(comm), Threads())).estimator
        a, _, _, convergence = method.solve_amplitudes("map")
        true = np.linalg.norm(b - A @ a) / np.linalg.norm(b)
        assert convergence.residuals[-1] == pytest.approx(true, rel=1e-4)


def test_running_out_of_iterations_is_reported():
    result = solve(max_iterations=2)
    assert not result.converged and result.iterations == 2


def test_the_unit_of_the_data_changes_no_cut_and_no_map():
    scaled = [
        scan.observation(
            signal=1e-9 * scan.signal, noise=[mpmap.OneOverF(*m).scaled(1e-9) for m in OWN[:d]]
        )
        for scan, d in zip(PROBLEM.scans, (3, 4))
    ]
    result = mpmap.make_map(scaled, NSIDE, tol=1e-12)
    assert error(1e9 * result.maps, solve().maps) < 1e-9


def test_a_table_serves_as_well_as_the_formula():
    frequency = np.geomspace(1e-3, RATE / 2, 50)

    def table(sigma, knee, alpha):
        psd = sigma**2 / RATE * (1 + (knee / frequency) ** alpha)
        return mpmap.TabulatedSpectrum(frequency, psd, RATE, sigma)

    tables = [s.observation(noise=[table(*m) for m in OWN[: len(s.signal)]]) for s in PROBLEM.scans]
    assert error(mpmap.make_map(tables, NSIDE, tol=1e-12).maps, solve().maps) < 1e-3


def test_a_white_model_leaves_only_the_levels_free():
    white = [
        s.observation(noise=[mpmap.OneOverF(m[0]) for m in OWN[: len(s.signal)]])
        for s in PROBLEM.scans
    ]
    levels = DENSE.per_stream(lambda scan, row: np.ones((scan.signal.shape[1], 1)))
    assert error(mpmap.make_map(white, NSIDE, tol=1e-10).maps, DENSE.destripe(levels)) < 1e-5


def test_samples_that_are_not_finite_are_flagged_and_counted():
    scan = PROBLEM.scans[0]
    signal, weights, flags = scan.signal.copy(), scan.weights.copy(), scan.flags.copy()
    bad = np.flatnonzero(~flags[1])[[3, 50, 90]]
    signal[1, bad[:2]], weights[1, bad[2], 1] = (np.nan, -np.inf), np.nan
    signal[scan.flags] = np.nan
    result = solve(replace(PROBLEM, scans=[replace(scan, signal=signal, weights=weights)]))
    flags[1, bad] = True
    assert result.invalid_samples == 3
    assert (
        error(result.maps, solve(replace(PROBLEM, scans=[replace(scan, flags=flags)])).maps) < 1e-12
    )


def test_a_stream_that_is_all_flagged_is_reported_and_harmless():
    scan = PROBLEM.scans[0]
    flags = scan.flags.copy()
    flags[2] = True
    result = mpmap.make_map([scan.observation(flags=flags)], NSIDE, tol=1e-12)
    without = mpmap.make_map([scan.observation(slice(2))], NSIDE, tol=1e-12)
    assert error(result.maps, without.maps) < 1e-9
    assert [item.detector for item in result.left_out] == ["d2"]


def test_streams_of_many_blocks_and_pages_agree_too(monkeypatch):
    monkeypatch.setattr("mpmap.tod.streams.BLOCK", 16)
    monkeypatch.setattr("mpmap.binning.cells.OpenPage.CAPACITY", 40)
    for length in (10, 37):
        expected = DENSE.destripe(DENSE.offsets(length), DENSE.prior(length))
        assert error(solve(baseline=length / RATE).maps, expected) < 1e-8


def test_open_boundaries_match_the_exact_toeplitz_prior():
    """On noise that does not wrap around, where the periodic prior is clearly worse."""
    random, (n, length, model) = np.random.default_rng(3), (3000, 10, (1.0, 0.5, 1.9))
    time = np.arange(n)
    sweep, drift = np.round(6 + 6 * np.sin(time / 23)), time * 12 // n
    scans = [(sweep + 13 * drift).astype(int), (drift + 13 * np.minimum(sweep, 11)).astype(int)]
    frequency = np.fft.rfftfreq(64 * n, 1 / RATE)[1:]
    cycles = np.arange(1, 32 * n // length + 1) * length / (64 * n)
    nodes = np.geomspace(cycles[0], 0.5, 200)
    power = np.exp(
        np.interp(
            np.log(cycles),
            np.log(nodes),
            np.log(offset_power(model, nodes * RATE / length, length)),
        )
    )
    prior = np.linalg.inv(scipy.linalg.toeplitz(np.fft.irfft([0, *power])[: n // length]))
    P = np.vstack([np.eye(156)[pixels] for pixels in scans])
    P, F = P[:, P.any(axis=0)], np.kron(np.eye(2 * n // length), np.ones((length, 1)))
    binner = np.linalg.pinv(P)
    ZF = F - P @ (binner @ F)
    solver = np.linalg.pinv(F.T @ ZF + scipy.linalg.block_diag(prior, prior), 1e-13)
    errors = []
    for _ in range(40):
        modes = random.normal(size=(2, len(frequency), 2)) @ [1, 1j] * np.sqrt(32 * n)
        spectrum = np.pad(modes * np.sqrt(1 + (model[1] / frequency) ** model[2]), [(0, 0), (1, 0)])
        noise = np.fft.irfft(spectrum)[:, :n]
        data = [
            mpmap.Observation(signal=d, pixels=p, sample_rate=RATE, noise=mpmap.OneOverF(*model))
            for d, p in zip(noise, scans)
        ]
        exact = binner @ (noise.ravel() - F @ (solver @ (ZF.T @ noise.ravel())))
        ours = [mpmap.make_map(data, 4, boundary=b).maps for b in ("open", "periodic")]
        errors.append([np.var(one) for one in (exact, *ours)])
    exact, opened, periodic = np.sqrt(np.mean(errors, axis=0))
    assert opened < 1.02 * exact < periodic


def test_flags_cost_few_iterations():
    from benchmarks.workloads import simulated

    small = {
        "scan": {"passes": 4, "duration": 1500, "sample_rate": 20},
        "sky": {"kind": "none", "nside": 128},
    }
    small["focal_plane"] = {"hwp_rate": 1.1}
    flagged = simulated("paper", small | {"flags": {"turnarounds": 0.1, "glitches": 0.0556}})
    assert np.mean([one.flags for one in flagged.observations]) > 0.14
    assert flagged.make_map().iterations <= 1.3 * simulated("paper", small).make_map().iterations


@pytest.mark.parametrize("method", ["destripe", "ml"])
@pytest.mark.parametrize("solver", ["pcg", "minres"])
@pytest.mark.parametrize("baseline", [1.0, 100.0])
def test_a_tolerance_below_rounding_spoils_nothing(method, solver, baseline):
    """Not even with two patches, whose levels are each undetermined."""
    first, second = tiny(7, ((1, 200), (1, 150))).scans
    data = [
        first.observation(),
        second.observation(pixels=np.where(second.pixels < 9, second.pixels + 20, -1)),
    ]
    options = {"method": method, "solver": solver, "baseline": baseline}
    loose, tight = (mpmap.make_map(data, NSIDE, tol=tol, **options) for tol in (1e-10, 1e-30))
    assert loose.converged and error(tight.maps[1:], loose.maps[1:]) < 1e-7
    assert error(tight.maps, loose.maps) < 1e-3


def test_a_steep_spectrum_beside_a_shared_mode():
    noise = mpmap.CorrelatedNoise(mpmap.OneOverF(1, 1, 4), [1, 1, 1], mpmap.OneOverF(1, 1, 2))
    result = mpmap.make_map([PROBLEM.scans[0].observation(noise=noise)], NSIDE, prior="correlated")
    assert result.converged and 0 < result.iterations < 30
