"""Time-ordered data as the map-maker sees it: sources, streams and blocks of samples."""
