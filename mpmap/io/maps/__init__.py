"""Maps in FITS files."""
