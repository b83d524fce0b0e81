"""Relative gains from the data themselves: from the shared atmosphere, and from the sky."""
