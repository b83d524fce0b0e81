"""Files: one reader for each format, the FITS products, noise models and checkpoints."""
