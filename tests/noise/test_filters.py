import numpy as np
import pytest
import scipy.fft
from dense import RATE, offset_power
from hypothesis import given
from hypothesis import strategies as st

from mpmap.noise.fourier import FourierTransform, cosine_coefficients, fast_length
from mpmap.noise.models import OneOverF
from mpmap.noise.offsets import offset_spectrum
from mpmap.noise.sampling import AtBaselines
from mpmap.parallel.threads import Threads
from mpmap.precondition.banded import FIT_CYCLES, BandedInverse


@given(st.integers(1, 200))
def test_the_cosine_transform_is_scipys_and_inverts(n):
    values, transform = (
        np.random.default_rng(n).normal(size=n),
        FourierTransform(1, n, periodic=False),
    )
    expected = scipy.fft.dct(values, norm="ortho")
    np.testing.assert_allclose(cosine_coefficients(transform, values)[1:], expected[1:], atol=1e-12)
    back = np.empty((1, n))
    transform.backward(back)
    np.testing.assert_allclose(back[0], values, atol=1e-12)


@given(st.integers(1, 10**6))
def test_fast_lengths_are_the_next_smooth_even_ones(n):
    def smooth(m):
        return 210**20 % m == 0

    assert fast_length(n) == next(m for m in range(n + n % 2, 2 * n + 2, 2) if smooth(m))


@given(st.floats(1.0, 3.0), st.integers(1, 500))
def test_the_offsets_spectrum_is_the_alias_sum(alpha, length):
    cycles = np.array([1e-4, 0.013, 0.31, 0.5])
    ours = offset_spectrum(OneOverF(2.0, 0.3, alpha).excess, cycles, length, RATE)
    np.testing.assert_allclose(
        ours, offset_power((2.0, 0.3, alpha), cycles * RATE / length, length), rtol=1e-8
    )


def test_flat_excess_averages_down_like_white_noise():
    flat = offset_spectrum(np.ones_like, np.array([0.01, 0.25, 0.5]), 50, RATE)
    np.testing.assert_allclose(flat, 1 / 50, rtol=1e-6)


@pytest.mark.parametrize("knee,alpha", [(0.2, 1.9), (0.1, 1), (0.02, 1), (0, 1), (0.3, 3), (5, 1)])
@pytest.mark.parametrize("n", [1, 2, 5, 200])
def test_the_banded_inverse_is_close_to_the_dense_one_despite_flags(knee, alpha, n):
    weights = 100.0 * (np.random.default_rng(0).random(n) > 0.2)
    weights[0], weights[100:140] = 50, 0
    noise, sampling = OneOverF(1, knee, alpha), AtBaselines(100.0, 100)
    vectors = scipy.fft.dct(np.eye(n), norm="ortho", axis=0)[1:]
    prior = vectors.T @ (vectors / sampling.own(noise, np.arange(1, n) / (2 * n))[:, None])
    banded = BandedInverse(
        np.array([0, n]), weights, [0.01 / sampling.own(noise, FIT_CYCLES)], [100.0], Threads()
    )
    inverse = np.eye(n)
    for row in inverse:
        banded.apply(row, row)
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-10 * inverse.max())
    values = np.linalg.eigvals(inverse @ (np.diag(weights) + prior)).real
    assert values.min() > 0.7 and values.max() < 1.8
