"""Fitting noise models to measured spectra."""
