"""Data that TOAST, litebird_sim and sotodlib hold in memory.

The adapters know these packages only by their objects. `mpmap.interop.toast`, which has operators
for TOAST's pipelines, is the one module that imports any of them.
"""
