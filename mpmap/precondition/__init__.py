"""The destriper's preconditioner: the offsets' inverse, and a coarse sky."""
