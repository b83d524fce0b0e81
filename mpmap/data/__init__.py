"""Import paths that programs and pickles of earlier releases use."""
