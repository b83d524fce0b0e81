"""Sweeps are found where the azimuth turns, whatever the encoder does."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpmap.tod.sweeps import sweep_directions, sweep_edges


def zigzag(lengths, first=1):
    """The azimuth, in steps of 0.01 radians, and its direction."""
    directions = np.repeat(first * (-1) ** np.arange(len(lengths)), lengths)
    return 0.01 * (np.cumsum(directions) - directions), directions


@given(
    st.lists(st.integers(5, 90), min_size=1, max_size=8), st.sampled_from([1, -1]), st.floats(0, 7)
)
def test_any_scan_is_cut_at_its_turns_even_across_north(lengths, first, start):
    azimuth, directions = zigzag(lengths, first)
    azimuth = (azimuth + start) % (2 * np.pi)
    assert sweep_edges(azimuth).tolist() == [0, *np.cumsum(lengths)]
    assert np.array_equal(sweep_directions(azimuth), directions)


@pytest.mark.parametrize("jitter", [1e-5, 3e-3])
def test_jitter_makes_no_turns(jitter):
    noise = np.random.default_rng(0).normal(0, jitter, 10_000)
    edges = sweep_edges(0.3 * np.cos(np.pi * np.arange(10_000) / 2000) + noise)
    assert np.abs(edges - np.arange(0, 10_001, 2000)).max() < 2000 * np.sqrt(jitter)
    assert sweep_edges(1 + noise).tolist() == [0, 10_000]


def test_a_pause_belongs_to_the_sweep_that_it_ends():
    azimuth = 0.1 * np.array([0, 0, 1, 2, 2, 2, 3, 4, 4, 4, 3, 2, 1, 0, *[0] * 20])
    assert sweep_edges(azimuth).tolist() == [0, 9, 34]


@pytest.mark.parametrize("hidden", [slice(45, 58), slice(42, 55)])
def test_a_hidden_turn_lies_in_the_gap(hidden):
    azimuth, directions = zigzag([50, 50])
    flags = np.zeros(100, bool)
    flags[hidden] = True
    for found in (
        sweep_directions(np.where(flags, np.nan, azimuth)),
        sweep_directions(np.where(flags, 3.0, azimuth), flags),
    ):
        assert np.array_equal(found[~flags], directions[~flags])


@pytest.mark.parametrize("alone", [47, 53])
def test_a_lone_sample_beside_a_hidden_turn_keeps_its_direction(alone):
    azimuth, directions = zigzag([50, 50])
    flags = (np.abs(np.arange(100) - 50) < 12) & (np.arange(100) != alone)
    assert sweep_directions(azimuth, flags)[alone] == directions[alone]


def test_a_gap_that_hides_two_turns_ends_a_sweep():
    azimuth, directions = zigzag([50] * 8)
    flags = (np.arange(400) >= 110) & (np.arange(400) < 230)
    assert sweep_edges(azimuth, flags).tolist() == [0, 50, 100, 230, 250, 300, 350, 400]
    assert np.array_equal(sweep_directions(azimuth, flags)[~flags], directions[~flags])


@pytest.mark.parametrize("azimuth", [[], [1.0], [np.nan] * 3, np.arange(500) / 20 % (2 * np.pi)])
def test_a_scan_that_never_turns_is_one_sweep(azimuth):
    assert sweep_edges(np.array(azimuth)).tolist() == sorted({0, len(azimuth)})
    assert sweep_directions(np.array(azimuth)).tolist() == [1] * len(azimuth)
