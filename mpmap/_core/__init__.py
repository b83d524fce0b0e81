"""What every layer uses: arrays, compiled kernels, seeds and checked settings."""
