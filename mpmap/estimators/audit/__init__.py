"""The audit: whether parts of the data disagree with the map, and how."""
