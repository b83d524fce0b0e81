"""Measurements of speed, scaling and accuracy. Run each as `python -m benchmarks.NAME`."""
