"""Where arrays lie: in memory up to a limit, and beyond it in a file on a local disk."""
