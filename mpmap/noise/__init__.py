"""Noise models, their filters and their estimation."""
