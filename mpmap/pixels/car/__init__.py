"""The plate carrée projection (CAR), as pixell and sotodlib use it."""
