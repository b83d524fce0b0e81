"""The destriper's matrix F: baselines, richer bases, ground and HWP templates, and their prior."""
