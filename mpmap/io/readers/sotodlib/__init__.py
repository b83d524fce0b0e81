"""sotodlib's AxisManagers."""
