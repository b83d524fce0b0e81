"""The HEALPix pixelisation."""
