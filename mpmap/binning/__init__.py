"""From samples to pixels: their sums, their covariance, and the compressed pointing."""
