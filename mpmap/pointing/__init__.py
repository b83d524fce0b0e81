"""From quaternions to pixels and weights, and from samples to cells."""
