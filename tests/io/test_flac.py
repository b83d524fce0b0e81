"""FLAC streams are decoded in pieces, once, and never wrongly."""

import sys

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from launching import run
from reading import flac_bytes

from mpmap.errors import InputError
from mpmap.io.readers.flac import FlacStream


def noise(samples, bits, dtype):
    return np.random.default_rng(samples).integers(-(2**bits), 2**bits, samples).astype(dtype)


def stream_of(data, samples):
    padded = np.pad(data, 5)
    return FlacStream(padded, 5, 5 + len(data), samples)


@given(
    samples=st.integers(1, 20_000) | st.sampled_from([192, 256, 576, 1152, 4096, 8192]),
    kind=st.sampled_from([(0, "i4"), (12, "i4"), (30, "i4"), (12, "i8"), (61, "i8")]),
    level=st.sampled_from([0, 5]),
    cuts=st.lists(st.tuples(st.floats(0, 1), st.floats(0, 1)), max_size=4),
)
@example(samples=1152 * 2100 + 7, kind=(0, "i4"), level=0, cuts=[(0.05, 0.07), (0.97, 1.0)])
def test_any_spans_come_back(samples, kind, level, cuts):
    values = noise(samples, *kind)
    stream = stream_of(flac_bytes(values, level), samples)
    for cut in [*cuts, (0, 1)]:
        start, stop = sorted(int(fraction * samples) for fraction in cut)
        np.testing.assert_array_equal(stream.read(start, stop), values[start:stop])


def test_consecutive_spans_decode_each_frame_once(monkeypatch):
    values, decoded, decode = noise(100_000, 12, "i8"), [], FlacStream._decode
    monkeypatch.setattr(FlacStream, "_decode", lambda *a: decoded.append(a[2]) or decode(*a))
    stream = stream_of(flac_bytes(values), len(values))
    for start in range(41_000, 100_000, 1000):
        np.testing.assert_array_equal(stream.read(start, start + 1000), values[start:][:1000])
    assert sum(decoded) == 100_000 - 10 * 4096


@given(place=st.floats(0.01, 0.999), damage=st.sampled_from(["flip", "zero", "cut"]))
def test_damage_is_never_decoded(place, damage):
    data = flac_bytes(noise(15_000, 12, "i4"))
    at = int(place * len(data))
    if damage == "cut":
        data = data[:at]
    elif damage == "zero":
        data[at : at + 8000] = 0
    else:
        data[at] ^= 4
    with pytest.raises(InputError, match="damaged"):
        stream_of(data, 15_000).read(0, 15_000)


@pytest.mark.parametrize("declared", [4096, 4999, 5001, 9000])
def test_a_stream_of_another_length_is_refused(declared):
    with pytest.raises(InputError, match="damaged"):
        stream_of(flac_bytes(noise(5000, 12, "i4")), declared).read(0, declared)


def test_the_decoder_does_not_start_mpi():
    code = "import sys, mpmap.io.readers.flac as f; f._decoder()"
    code += "; print('mpi4py.MPI' in sys.modules)"
    assert run([sys.executable, "-c", code]).stdout.strip() == "False"
