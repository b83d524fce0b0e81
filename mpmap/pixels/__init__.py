"""Pixelisations of the sky."""
