"""Adapters that run other map-makers on mpmap's workloads.

`madam`, `toast_destriper` and `sanepic` each offer `unavailable()`, the reason why that peer cannot
run here or None, and `run(problem, comm)`. All of them import without their peer installed.
`toast_files` is TOAST's whole job, from HDF5 files to FITS maps.
"""

from .problem import Outcome, Problem, Scan

__all__ = ["Outcome", "Problem", "Scan"]
