"""Time-ordered data (TOD): sources, streams and blocks of samples, distributed over the ranks."""
