"""Fitting the instrument: its gains, angles, lags, pointing and beams."""
