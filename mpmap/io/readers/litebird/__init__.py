"""litebird_sim's observations."""
