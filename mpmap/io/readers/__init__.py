"""Readers of time-ordered data, with one folder for each format."""
