"""Finding what is neither sky nor noise: fill values, glitches, steps and bad detectors."""
