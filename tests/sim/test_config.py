"""Settings: presets, their TOML form, and what is refused."""

import dataclasses
import re
import tomllib
from pathlib import Path

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from mpmap.errors import InputError
from mpmap.sim.config import as_table, configure, to_toml
from mpmap.sim.presets import PRESETS
from mpmap.sim.simulation import Simulation
from scripts.reference import expanded


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_is_valid_and_survives_toml(name):
    config = Simulation(configure(name, {})).config
    assert configure(None, tomllib.loads(to_toml(config))) == config


@given(
    st.text("a \\\"'\n\x00\x7f#é🌍", min_size=1), st.floats(1e-30, 1e30), st.integers(0, 2**63 - 1)
)
@example("\x7f\\'\"\n", 1e-7, 2**63 - 1)
def test_any_settings_survive_toml(file, net, seed):
    table = {"seed": seed, "sky": {"kind": "file", "file": file}, "noise": {"net": net}}
    config = configure(None, table)
    assert configure(None, tomllib.loads(to_toml(config))) == config


def test_a_table_changes_only_its_own_keys_of_the_preset():
    config = configure(None, {"Preset": "Common_Mode", "SCAN": {"Sample-Rate": 7}})
    assert (config.scan.sample_rate, config.scan.passes, config.atmosphere.kind) == (7, 4, "common")
    assert configure("array", {"preset": "demo"}).focal_plane.detectors == 32


def test_a_flag_can_set_a_list():
    assert configure("screen", as_table("atmosphere.heights=[50, 2e3]")).atmosphere.heights == (
        50,
        2000,
    )
    assert as_table("sky.file=[a].fits") == {"sky": {"file": "[a].fits"}}


SCREEN = {"atmosphere": {"kind": "screen"}}


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"preset": "papre"}, "did you mean 'paper'"),
        ({"scan": {"pases": 2}}, "did you mean 'passes'"),
        ({"passes": 2}, "did you mean 'scan.passes'"),
        ({"scan": 2}, "must be a table"),
        ({"version": 2, "new": 1}, "version 2"),
        ({"scan": {"duration": 0.001}}, "at least 2 samples"),
        ({"scan": {"duration": 1e9}}, "limit"),
        ({"scan": {"duration": 30000}}, "overlap"),
        ({"scan": {"dec": 60}}, "never crosses"),
        ({"scan": {"speed": float("nan")}}, "finite"),
        ({"focal_plane": {"detectors": 3}}, "even"),
        ({"sky": {"nside": 100}}, "power of 2"),
        ({"sky": {"lmax": 5000}}, "spectra end at 4096"),
        ({"sky": {"file": "sky.fits"}}, "together"),
        ({"sky": {"kind": "file", "file": "none.fits"}}, r"none\.fits: No such file"),
        ({"sky": {"spectra": "none.dat"}}, r"none\.dat: cannot be read: No such file"),
        ({"sky": {"kind": "none", "spectra": "cl.dat"}}, "sky.spectra needs"),
        ({"noise": {"net": 0}}, "noise.net"),
        ({"flags": {"glitches": 1}}, "below 1"),
        ({"scan": {"kind": "satellite"}, "flags": {"turnarounds": 0.1}}, "never turns"),
        (SCREEN | {"scan": {"kind": "fence"}}, "needs the sabre"),
        (SCREEN | {"noise": {"periodic": True}}, "periodic"),
        (SCREEN | {"focal_plane": {"radius": 42}}, "horizon"),
        ({"atmosphere": {"kind": "screen", "outer_scale": 1e6}}, "cells"),
        ({"atmosphere": {"heights": [1, 2], "strengths": [1]}}, "one for each layer"),
        ({"atmosphere": {"kind": "common", "heights": [1, 2]}}, "heights needs"),
    ],
)
def test_bad_settings_are_refused(table, cause):
    with pytest.raises(InputError, match=cause):
        Simulation(configure(None, table))


def test_bad_requests_are_refused():
    table = {"focal_plane": {"detectors": 10**5}, "scan": {"sample_rate": 10**4}}
    simulation = Simulation(configure(None, table))
    for request, cause in [
        (lambda: simulation.noise(10), "no observation 10"),
        (lambda: simulation.noise(0, [-1]), "row -1"),
        (lambda: simulation.sky([12 * 512**2]), "NESTED pixel numbers"),
        (lambda: simulation.observation(0), "fewer rows"),
    ]:
        with pytest.raises(InputError, match=cause):
            request()


def test_the_manual_lists_every_preset_and_default():
    manual = expanded((Path(__file__).parents[2] / "docs" / "simulation.md").read_text())
    rows = dict(re.findall(r"^\| `([\w.-]+)` \| ([^|]*) \|", manual, re.MULTILINE))
    assert set(PRESETS) <= set(rows)
    for section, table in dataclasses.asdict(configure(None, {})).items():
        for key, default in table.items() if isinstance(table, dict) else ():
            stated = rows[f"{section}.{key}"]
            default = list(default) if isinstance(default, tuple) else default
            assert (None if stated == "unset" else tomllib.loads(f"x = {stated}")["x"]) == default
