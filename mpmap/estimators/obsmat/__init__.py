"""The observation matrix of filter-and-bin, which takes a sky to its filtered map."""
