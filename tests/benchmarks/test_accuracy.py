"""The accuracy benchmark tells a map that loses the sky from one that is merely quiet."""

import numpy as np
import pytest

from benchmarks.accuracy import measure
from benchmarks.accuracy_cases import Case, given
from mpmap.parallel.communicator import Communicator

CHANGES = {"scan": {"passes": 2, "sample_rate": 20}, "focal_plane": {"hwp_rate": 2.2}}
CASE = Case("paper", {"destriped": given(subpixel="none"), "filtered": given(method="filter")}, 1)


def numbers(text):
    return np.array(text.split(", "), float)


@pytest.mark.filterwarnings("ignore::mpmap.MapWarning")
def test_a_filter_has_less_noise_but_not_once_it_is_divided_by_the_transfer():
    destriped, filtered = measure(CASE, CHANGES, 1, True, Communicator())
    kept, lost = numbers(destriped["transfer"]), numbers(filtered["transfer"])
    assert abs(kept[:3] - 1).max() < 0.05 and lost[0] < 0.7
    noise, other = numbers(destriped["noise / transfer"]), numbers(filtered["noise / transfer"])
    assert other[0] * lost[0] < 0.8 * noise[0] < other[0]
