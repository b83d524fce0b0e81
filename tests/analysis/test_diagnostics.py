"""The diagnostics, on cases that can be worked out by hand."""

import numpy as np
import pytest

from mpmap.analysis import diagnostics
from mpmap.analysis.spectra import Bins, Disc, SpectrumEstimator, disc_window
from mpmap.errors import InputError


def test_the_rms_ignores_the_monopole_of_i_only():
    truth = np.arange(6.0).reshape(3, 2)
    maps = truth + np.array([[99, 101], [2, 2], [3, -3]])
    np.testing.assert_allclose(diagnostics.residual_rms(maps, truth), [1, 2, 3])
    with pytest.raises(InputError, match="must both be"):
        diagnostics.residual_rms(maps.T, truth.T)


def test_delta_and_the_share_of_the_improvement():
    np.testing.assert_allclose(diagnostics.delta([3, 2], [2, 2]), [1.5, 1])
    np.testing.assert_allclose(diagnostics.improvement_share([10, 4, 2], 10, 2), [0, 0.75, 1])


def test_white_residuals_have_their_variance_times_the_pixel_area():
    window = disc_window(32, Disc(0, 0, 80), 10)
    estimator = SpectrumEstimator(window, Bins((2, 30, 60), "Cl"))
    truth, noise = np.random.default_rng(0).normal(size=(2, 3, len(window.pixels)))
    spectra = diagnostics.residual_spectra(estimator, window.pixels, truth + noise / 2, truth)
    np.testing.assert_allclose(spectra.values[:3, 1], np.pi / (3 * 32**2) / 4, rtol=0.15)


def test_the_filter_function_is_a_ratio_of_mean_powers():
    window = disc_window(16, Disc(0, 0, 40), 20)
    estimator = SpectrumEstimator(window, Bins((2, 15, 30)))
    truth = np.random.default_rng(1).normal(size=(3, len(window.pixels)))
    halved = truth * [[0.5], [1], [1]]
    one = diagnostics.filter_function(estimator, window.pixels, halved, truth)
    np.testing.assert_allclose(one, [[0.25] * 2, [1, 1], [1, 1]])
    two = diagnostics.filter_function(estimator, window.pixels, [truth, truth], [truth, 3 * truth])
    np.testing.assert_allclose(two, 0.2)


def test_independent_bins_add_their_significance_in_quadrature():
    model, sigma = np.array([3.0, 40, 1]), np.array([1, 10, 50])
    bandpowers = np.random.default_rng(2).normal(model, sigma, (20000, 3))
    assert diagnostics.detection_significance(bandpowers, model) == pytest.approx(5, rel=0.02)
    assert abs(diagnostics.detection_significance(bandpowers - model, model)) < 0.03
    with pytest.raises(InputError, match="two or more"):
        diagnostics.detection_significance(bandpowers[:1], model)
