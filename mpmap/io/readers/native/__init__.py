"""mpmap's own format."""
