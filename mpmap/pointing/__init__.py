"""Where detectors look: quaternions, the representations of pointing, and masks."""
