"""A season: maps of each observation, their index, and their sums."""
