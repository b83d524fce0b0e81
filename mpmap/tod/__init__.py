"""Time-ordered data (TOD): sources, streams and blocks of samples, dealt to ranks."""
