"""Files that hold parts of one observation."""

import functools

import numpy as np
import pytest
from launching import on_ranks

from mpmap import InputError, Observation
from mpmap.parallel.launch import wrap
from mpmap.pipeline.options import MapOptions
from mpmap.pipeline.specs import dataset_spec
from mpmap.tod.array_source import ArraySource
from mpmap.tod.dataset import from_sources


def dataset(comm, parts, starts=(0, 0, 0), **options):
    def source(names, start):
        zeros = np.zeros((len(names), 10), int)
        about = {"detectors": list(names), "name": "night", "start_time": start}
        data = Observation(signal=zeros, pixels=zeros, sample_rate=1, **about)
        return [ArraySource(data, f"{names}.h5", 1)]

    openers = [functools.partial(source, *part) for part in zip(parts, starts, strict=False)]
    return from_sources(openers, dataset_spec(MapOptions(nside=1, **options)), wrap(comm))


def overlapping(comm):
    for parts in (["pq", "pqr"], ["pq", "st", "rq"], ["pq", "qp"]):
        with pytest.raises(InputError, match=rf"pq.h5 and {parts[-1]}.h5 both hold detector [pq] "):
            dataset(comm, parts)
    assert dataset(comm, ["pq", "rs", "t"]).samples == 50
    assert dataset(comm, ["pq", "qr"], exclude=("q",)).samples == 20
    assert dataset(comm, ["pq", "pqr"], starts=(0, 10)).samples == 50


def test_a_detector_in_two_parts_is_refused():
    overlapping(None)


def test_all_ranks_refuse_it_together():
    on_ranks(overlapping, 2)
