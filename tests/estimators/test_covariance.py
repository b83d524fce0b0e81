"""The dense inverse covariance, against dense algebra and against the scatter of noise maps."""

import re
from dataclasses import replace

import healpy
import numpy as np
import pytest
import scipy.linalg
from dense import NSIDE, Dense, tiny
from estimators import test_knots as knots
from estimators.sloped import TEMPLATES, Sloped, pointed, templates
from launching import on_ranks, slow

import mpmap
from mpmap.estimators.covariance import direct
from mpmap.pipeline import memory

pytestmark = pytest.mark.filterwarnings("ignore:noise too fast")

PROBLEM, POINTED = tiny(), pointed(1)
DENSE = Dense(PROBLEM)
NAMED = {"method": "destripe", "baseline": 1.0, "basis": "constant", "subpixel": "none"}


def maker(problem=PROBLEM, prior="detector", comm=None, by="detector", **options):
    shared = {"correlated": prior == "correlated"}
    data = problem.observations(**shared) if comm is None else problem.share(comm, by, **shared)
    return mpmap.MapMaker(data, NSIDE, prior=prior, clean=False, comm=comm, **NAMED | options)


def marginalised(weight, columns, prior=None):
    """What is left of `weight` once the amplitudes of `columns` are unknown."""
    inner = columns.T @ weight @ columns
    if prior is not None:
        inner[: len(prior), : len(prior)] += prior
    return weight - weight @ columns @ np.linalg.pinv(inner, 1e-13, True) @ columns.T @ weight


def by_component(matrix, dense):
    order = np.arange(len(matrix)).reshape(len(dense.pixels), -1).T.ravel()
    return matrix[np.ix_(order, order)]


def expected(dense, F, prior):
    """The weight of the samples without their offsets, as the pixels see it."""
    return by_component(dense.P.T @ marginalised(dense.W, F, prior) @ dense.P, dense)


def expected_for(prior, periodic=False, with_templates=False, dense=DENSE):
    F = np.hstack([dense.offsets(10), *[templates(dense)] * with_templates])
    matrix = None if prior == "none" else dense.prior(10, prior == "correlated", periodic)
    return expected(dense, F, matrix)


def of_estimator(dense, F, prior, to_map, variance):
    """From the covariance of the linear map that destripes `dense` and bins with `to_map`."""
    A = dense.system(F, prior)[0]
    WZ = dense.W - dense.W @ dense.P @ dense.covariance @ dense.P.T @ dense.W
    estimator = to_map - to_map @ F @ np.linalg.pinv(A, 1e-13, True) @ F.T @ WZ
    drift = estimator @ F[:, : len(prior)]
    covariance = (estimator * variance) @ estimator.T
    covariance += drift @ np.linalg.pinv(prior, 1e-13, True) @ drift.T
    centre = np.eye(len(covariance))
    centre[::3, ::3] -= 3 / len(centre)
    return np.linalg.pinv(centre @ covariance @ centre, 1e-13, True)


def error(found, wanted):
    """The largest difference, over the root of the two diagonal elements."""
    scale = np.sqrt(np.diag(wanted))
    return np.abs((found - wanted) / np.outer(scale, scale)).max()


@pytest.fixture(params=["direct", "iterative"])
def either_way(request, monkeypatch):
    if request.param == "iterative":
        monkeypatch.setattr(direct, "applies", lambda *_: False)


@pytest.mark.parametrize("with_templates", [False, True])
@pytest.mark.parametrize(
    ("prior", "boundary"), [("none", "open"), ("detector", "open"), ("detector", "periodic")]
)
def test_independent_detectors(either_way, prior, boundary, with_templates):
    made = maker(prior=prior, boundary=boundary, **TEMPLATES if with_templates else {})
    wanted = expected_for(prior, boundary == "periodic", with_templates)
    assert error(made.inverse_covariance(), wanted) < 1e-8


@pytest.mark.parametrize("with_templates", [False, True])
def test_the_correlated_prior(with_templates):
    found = maker(prior="correlated", **TEMPLATES if with_templates else {}).inverse_covariance()
    assert error(found, expected_for("correlated", False, with_templates)) < 1e-8
    assert (found == found.T).all() and np.abs(found[:, : len(found) // 3].sum(1)).max() < 1e-12


def test_those_cases_differ_by_far_more():
    cases = [("none",), ("detector",), ("correlated",), ("detector", True), ("detector", 0, True)]
    matrices = [expected_for(*case) for case in cases]
    assert min(error(a, b) for i, a in enumerate(matrices) for b in matrices[:i]) > 1e-3


def knots_of(dense, periodic=False, correlated=False):
    F = dense.per_stream(lambda scan, row: knots.triangles(scan.signal.shape[1], 10))
    blocks = [knots.precision(scan, 10, correlated, periodic) for scan in dense.scans]
    return F, scipy.linalg.block_diag(*blocks)


@pytest.mark.parametrize("boundary", ["open", "periodic"])
def test_linear_baselines(either_way, boundary):
    found = maker(basis="linear", boundary=boundary).inverse_covariance()
    assert error(found, expected(DENSE, *knots_of(DENSE, boundary == "periodic"))) < 1e-8


def test_a_richer_basis():
    ramp = np.column_stack([np.ones(20), np.arange(20)])
    found = maker(prior="none", basis="legendre", baseline=2.0).inverse_covariance()
    assert error(found, expected(DENSE, DENSE.offsets(20, ramp), None)) < 1e-8


def expected_with_slopes(correlated=False):
    dense = Sloped(POINTED)
    to_map = (dense.map_covariance @ dense.mapped.T @ dense.W)[: dense.width]
    F, prior = knots_of(dense, correlated=correlated)
    F = np.hstack([F, templates(dense)])
    return by_component(of_estimator(dense, F, prior, to_map, dense.variance), dense)


def test_slopes_are_marginalised_as_the_map_keeps_or_drops_them(either_way):
    made = maker(POINTED, subpixel="linear", basis="linear", **TEMPLATES)
    assert error(made.inverse_covariance(), expected_with_slopes()) < 1e-8


def expected_with_mask():
    masked = Dense(PROBLEM, hidden=[2, 5])
    to_map = DENSE.covariance @ DENSE.P.T @ DENSE.W
    wanted = of_estimator(masked, DENSE.offsets(10), DENSE.prior(10), to_map, DENSE.variance)
    return ~np.isin(np.arange(48), [2, 5]), by_component(wanted, DENSE)


def test_a_mask_gives_the_covariance_of_the_map_that_is_made():
    mask, wanted = expected_with_mask()
    assert error(maker(mask=mask).inverse_covariance(), wanted) < 1e-8
    assert error(wanted, expected_for("detector")) > 1e-3


def test_so_does_solving_on_finer_pixels():
    fine = Dense(POINTED)
    scans = [replace(scan, pixels=scan.pixels // 4) for scan in POINTED.scans]
    coarse = Dense(replace(POINTED, scans=scans))
    to_map = coarse.covariance @ coarse.P.T @ coarse.W
    wanted = of_estimator(fine, fine.offsets(10), fine.prior(10), to_map, fine.variance)
    made = mpmap.MapMaker(POINTED.observations(), 1, destripe_nside=2, clean=False, **NAMED)
    assert error(made.inverse_covariance(), by_component(wanted, coarse)) < 1e-8


@pytest.mark.parametrize("stokes", ["I", "QU"])
def test_other_stokes_components(either_way, stokes):
    wanted = expected_for("detector", dense=Dense(PROBLEM, stokes))
    assert error(maker(stokes=stokes).inverse_covariance(), wanted) < 1e-8


def test_the_rows_follow_the_maps_ordering_and_sign(either_way):
    dense = Dense(POINTED)
    count = len(dense.pixels)
    order = np.argsort(healpy.nest2ring(NSIDE, dense.pixels)) + count * np.arange(3)[:, None]
    signs, order = np.repeat([1, 1, -1], count), order.ravel()
    wanted = expected_for("detector", dense=dense)[np.ix_(order, order)] * np.outer(signs, signs)
    assert error(maker(POINTED, nest=False, polconv="IAU").inverse_covariance(), wanted) < 1e-8


def test_means_that_the_map_sets_to_zero_are_marginalised(monkeypatch):
    monkeypatch.setattr("mpmap.estimators.means._mean_polarisation_is_noise", lambda *_: True)
    made, means = maker(), np.kron(np.eye(3), np.ones((len(DENSE.pixels), 1)))
    wanted = marginalised(expected_for("detector"), means[:, 1:])
    assert made.solve().zero_mean == "IQU" and error(made.inverse_covariance(), wanted) < 1e-8


def agree(comm):
    mask, masked = expected_with_mask()
    for by in ("detector", "time"):
        for prior in ("none", "detector", "correlated"):
            found = maker(PROBLEM, prior, comm, by, **TEMPLATES).inverse_covariance()
            assert error(found, expected_for(prior, with_templates=True)) < 1e-8, (by, prior)
    for prior in ("detector", "correlated"):
        made = maker(POINTED, prior, comm, "time", subpixel="linear", basis="linear", **TEMPLATES)
        assert error(made.inverse_covariance(), expected_with_slopes(prior == "correlated")) < 1e-8
    assert error(maker(comm=comm, mask=mask).inverse_covariance(), masked) < 1e-8
    memory.machine_memory = lambda: 10**4 if comm.rank else 10**10
    with pytest.raises(mpmap.InputError, match=f"runs {comm.size} of them"):
        made.inverse_covariance()


@pytest.mark.parametrize("ranks", [2, slow(3)])
def test_any_share_of_the_data_gives_the_same(ranks):
    """By time, the third rank has nothing; by detector, the shares are uneven."""
    on_ranks(agree, ranks)


def test_what_has_no_such_matrix_or_does_not_fit_is_refused(monkeypatch):
    for method in ("bin", "filter", "ml"):
        with pytest.raises(mpmap.InputError, match=f"needs method 'destripe', not '{method}'"):
            maker(method=method).inverse_covariance()
    with pytest.raises(mpmap.InputError, match="destripe_nside to divide"):
        maker(destripe_nside=1).inverse_covariance()
    hidden = replace(PROBLEM.scans[0], pixels=PROBLEM.scans[0].pixels.copy())
    hidden.pixels[1] = 2
    made = maker(replace(PROBLEM, scans=[hidden]), mask=np.arange(48) != 2)
    with pytest.raises(mpmap.InputError, match="detector d1 of 0 sees only masked"):
        made.inverse_covariance()
    made = maker()
    monkeypatch.setattr(memory, "machine_memory", lambda: 5000)
    with pytest.raises(mpmap.InputError, match=r"of 27 values takes .* lower the resolution"):
        made.inverse_covariance()


def test_an_unconverged_matrix_draws_a_warning():
    made = maker(prior="correlated", max_iterations=2)
    with pytest.warns(mpmap.MapWarning, match="inverse covariance has not converged"):
        made.inverse_covariance()


def test_so_do_baselines_that_miss_noise():
    """Steps of 1 s leave a ramp of each slow wave, and nearly all of each fast one."""
    scan = PROBLEM.scans[0].observation(noise=mpmap.OneOverF(1.0, 0.3, 1.0))
    noise = coloured(np.random.default_rng(0), (400_000,), 0.3, 1.0, 10.0).reshape(-1, 10)
    with pytest.warns(mpmap.MapWarning, match="too fast for the baselines") as caught:
        mpmap.MapMaker([scan], NSIDE, clean=False, **NAMED).inverse_covariance()
    said = float(re.search(r"adds ([\d.]+)%", str(caught[-1].message))[1])
    assert said == pytest.approx(100 * noise.var(axis=1).mean(), rel=0.02)


def coloured(random, shape, knee, alpha, rate):
    """Correlated noise alone, for unit white noise, cut from a stream four times as long."""
    frequency = np.fft.rfftfreq(4 * shape[-1], 1 / rate)
    amplitude = np.concatenate([[0], (knee / frequency[1:]) ** (alpha / 2)])
    white = random.normal(size=(*shape[:-1], 4 * shape[-1]))
    return np.fft.irfft(np.fft.rfft(white) * amplitude)[..., : shape[-1]]


@pytest.mark.parametrize("prior", ["detector", "correlated"])
def test_the_chi_square_of_noise_maps_is_one_where_the_white_one_is_far_off(prior):
    random, time, maps = np.random.default_rng(5), np.arange(4000) / 10, 120
    theta = np.array([[1.3], [1.33], [1.36]]) + 0.3 * np.sin(0.41 * time)
    phi = np.tile(1 + 0.3 * np.sin(0.067 * time), (3, 1))
    own, mode, couplings = (0.1, 1.5), (0.2, 2.0), np.array([[1.0], [0.8], [1.2]])
    noise = [mpmap.OneOverF(1.0, *own)] * 3
    if prior == "correlated":
        noise = mpmap.CorrelatedNoise(noise, couplings, [mpmap.OneOverF(1.0, *mode)])
    scan = mpmap.Observation(
        signal=0 * phi,
        theta=theta,
        phi=phi,
        psi=0.2 * time + [[0], [1], [2]],
        flags=random.random(phi.shape) < 0.05,
        sample_rate=10.0,
        noise=noise,
    )
    options = {"baseline": 0.2, "basis": "linear", "subpixel": "none", "clean": False}
    made = mpmap.MapMaker([scan], 8, prior=prior, **options)
    inverse, dense, white = made.inverse_covariance(), [], []
    for _ in range(maps):
        signal = random.normal(size=phi.shape) + coloured(random, phi.shape, *own, 10.0)
        if prior == "correlated":
            signal += couplings * coloured(random, time.shape, *mode, 10.0)
        result = made.solve([signal])
        blocks = result.covariance[[[0, 1, 2], [1, 3, 4], [2, 4, 5]],].transpose(2, 0, 1)
        dense.append(result.maps.ravel() @ inverse @ result.maps.ravel())
        white.append(np.einsum("ip,pij,jp", result.maps, np.linalg.inv(blocks), result.maps))
    freedom = len(inverse) - len(result.zero_mean)
    scatter = np.sqrt(2 / (freedom * maps))
    assert abs(np.mean(dense) / freedom - 1) < 3 * scatter
    assert np.mean(white) / freedom - 1 > 30 * scatter
