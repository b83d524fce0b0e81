"""Iterative solvers for symmetric systems. They know nothing of maps or ranks."""
