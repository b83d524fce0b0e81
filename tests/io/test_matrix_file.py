"""A damaged observation matrix is refused by name."""

import numpy as np
import pytest

from mpmap.errors import InputError
from mpmap.io.runs.matrix_file import read_matrix


def test_a_damaged_zip_directory_is_an_input_error(tmp_path):
    path = tmp_path / "obs_matrix.npz"
    np.savez(path, mpmap_matrix_version=1)
    content = bytearray(path.read_bytes())
    content[content.rindex(b"PK\x01\x02") + 10] = 77  # the member's method of compression
    path.write_bytes(content)
    with pytest.raises(InputError, match="it is damaged"):
        read_matrix(path)
