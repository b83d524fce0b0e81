"""Glitch flags that are made a span at a time."""

import math
from unittest import mock

import numpy as np
import pytest

from mpmap._core.seeds import generator
from mpmap.sim.config import FlagsConfig
from mpmap.sim.flags import Glitches, LazyFlags

SAMPLES, LENGTH = 500, 7
SHARED = np.arange(SAMPLES) % 50 == 0


def lazy(share):
    config = FlagsConfig(glitches=share, glitch_length=LENGTH)
    return LazyFlags(Glitches(config, SAMPLES, 1.0, (3,)), "ab", SHARED)


@pytest.mark.parametrize("share", [1e-6, 0.3, 0.9])
def test_any_span_has_the_flags_of_the_seeded_glitches(share):
    random, span = generator(3, "b"), SAMPLES + LENGTH
    count = random.binomial(span, -math.expm1(math.log1p(-share) / LENGTH))
    expected = SHARED.copy()
    for start in random.choice(span, count, replace=False):
        expected[max(start - LENGTH, 0) : start] = True
    flags, blocks = lazy(share), [np.s_[i : i + 9] for i in range(SAMPLES)]
    for index in [*blocks, np.s_[:], np.s_[9:3], np.s_[-20:], np.s_[::-3], 4, [7, 2]]:
        np.testing.assert_array_equal(flags[1, index], expected[index], strict=True)


def test_detectors_that_take_turns_are_drawn_once():
    flags = lazy(0.3)
    with mock.patch("mpmap.sim.flags.generator", wraps=generator) as drawn:
        for start in range(0, SAMPLES, 100):
            assert flags[:, start : start + 100].shape == (2, 100)
    assert drawn.call_count == 2
