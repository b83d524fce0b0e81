"""An MPI-parallel map-maker for CMB polarisation experiments."""

__version__ = "0.1.0"
