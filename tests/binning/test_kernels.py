import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mpmap.binning.accumulator import HITS, Accumulator
from mpmap.binning.cells import CompressedPointing
from mpmap.binning.covariance import PixelCovariance
from mpmap.binning.products import Product, Rows
from mpmap.parallel.threads import Threads

SEEDS = st.integers(0, 10**6)


@given(SEEDS, st.integers(1, 50), st.sampled_from([1, 16, 32768]))
def test_cells_are_the_matrix_p_w_f_and_its_adjoint(seed, length, nside):
    random, n = np.random.default_rng(seed), 120
    pixels = np.repeat(random.choice(random.integers(0, 12 * nside**2, 6), n // 4), 4)
    weights, flags = random.normal(size=(n, 3)), random.random(n) < 0.2
    tally = Accumulator(12 * nside**2, 3, 3, keep_cells=True)
    tally.add((pixels, weights), np.ones(n), flags, 2.0, (0, length, length))
    held, offsets = np.unique(pixels), -(-n // length)
    rows = tally.rows_in(held)
    tally.finish()
    sums, _ = tally.take_sums(rows, len(held))
    hits, _, _ = totals = np.zeros((3, offsets))
    cells = CompressedPointing(
        [tally.close_pages(rows, np.ones(len(held), bool), totals)], (len(held), 3), Threads()
    )

    P = (pixels[:, None] == held)[:, :, None] * (weights * ~flags[:, None])[:, None]
    F = np.arange(n)[:, None] // length == np.arange(offsets)
    G = 2 * np.einsum("tpc,tb->pcb", P, F)
    a, maps, image, back = (
        random.normal(size=offsets),
        random.normal(size=(len(held), 3)),
        np.empty((len(held), 3)),
        np.zeros(offsets),
    )
    cells.to_map(a, image)
    cells.subtract_map(maps, back)
    np.testing.assert_allclose(image, G @ a, atol=1e-11)
    np.testing.assert_allclose(-back, np.einsum("pcb,pc->b", G, maps), atol=1e-11)
    assert hits.tolist() == (~flags @ F.astype(int)).tolist() and sums[:, HITS].sum() == hits.sum()


@given(SEEDS, st.floats(-12, 0), st.floats(-100, 100))
def test_the_cut_follows_the_eigenvalues_at_any_scale(seed, log_ratio, log_scale):
    random = np.random.default_rng(seed)
    vectors = np.linalg.qr(random.normal(size=(3, 3)))[0]
    values = 10**log_scale * 10 ** (log_ratio * np.array([0, random.choice([0, 0.5, 1]), 1]))
    matrix = (vectors * values) @ vectors.T
    covariance = PixelCovariance(matrix[np.triu_indices(3)][None].copy(), 3, 0.0)
    np.testing.assert_allclose(covariance.rcond, 10**log_ratio, rtol=1e-6, atol=1e-15)
    solved = covariance.apply((matrix @ vectors[:, 0])[None].copy())
    np.testing.assert_allclose(matrix @ solved[0], values[0] * vectors[:, 0], atol=1e-9 * values[0])


@given(SEEDS, st.integers(0, 2))
def test_a_pixel_seen_at_fewer_than_three_angles_is_cut_whatever_the_limit(seed, angles):
    psi = np.random.default_rng(seed).uniform(0, 6, angles)
    rows = np.array([psi**0, np.cos(psi), np.sin(psi)])
    covariance = PixelCovariance((rows @ rows.T)[np.triu_indices(3)][None].copy(), 3, 0.0)
    assert not covariance.solved[0] and not covariance.apply(np.ones((1, 3))).any()


@given(SEEDS)
def test_compressed_products_equal_dense_ones(seed):
    random, n = np.random.default_rng(seed), 60
    good, factors, dense = random.random(n) < 0.8, [], []
    for width, run in ((2, 5), (3, 4)):
        first = np.repeat(random.integers(0, 7, n // run), run).astype(np.uint32)
        factors.append(Rows(first, random.normal(size=(n, width))))
        dense.append(np.transpose([factors[-1].times(column) for column in np.eye(9)]))
    product, expected = Product.of(*factors, good, 3.0), 3 * dense[0].T @ (good[:, None] * dense[1])
    x, (forward, backward) = random.normal(size=9), np.zeros((2, 9))
    product.add_to(x, forward)
    product.add_transposed_to(x, backward)
    np.testing.assert_allclose([forward, backward], [expected @ x, x @ expected], atol=1e-11)
