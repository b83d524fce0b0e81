"""The steps of a run, each once for Python and the command: load, learn the noise, solve, write."""
