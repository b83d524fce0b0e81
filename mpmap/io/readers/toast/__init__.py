"""TOAST's observations."""
