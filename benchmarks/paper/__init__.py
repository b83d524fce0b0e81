"""The simulations of Sutton et al., with their tables and figures. See docs/paper.md."""
