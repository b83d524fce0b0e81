"""Stages that change time-ordered data as they are read."""
