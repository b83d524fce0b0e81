"""What is done with maps: power spectra and diagnostics."""
