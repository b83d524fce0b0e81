"""Exit statuses."""

FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 75
INCOMPLETE = 4
"""Some parts of a season could not be made."""
