"""Random streams that are named, so that no draw depends on which others were made before it."""

import hashlib
import json
import operator

import numpy as np

from mpmap._core.arrays import Array

Key = tuple[int | str, ...]


def generator(*key: int | str) -> np.random.Generator:
    """The stream of a key. Different keys give independent streams."""
    text = json.dumps([part if isinstance(part, str) else operator.index(part) for part in key])
    digest = hashlib.sha256(text.encode()).digest()
    return np.random.Generator(np.random.SFC64(int.from_bytes(digest, "little")))


def complex_normals(random: np.random.Generator, count: int) -> Array:
    """(count) numbers whose real and imaginary parts each have a variance of 1."""
    return random.standard_normal(2 * count).view(np.complex128)
