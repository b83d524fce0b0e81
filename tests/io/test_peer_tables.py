"""The tables of other programs' settings, as far as they can be tested without those programs."""

import runpy
from pathlib import Path

import pytest
from astropy.wcs import WCS

from mpmap.errors import InputError
from mpmap.interop.peer_table import entries, tables
from mpmap.interop.toast_settings import madam_parameters
from mpmap.pixels.car.geometry import from_cards, whole_sky

GRID = whole_sky(60, "C")
CARDS = GRID.world_cards() | {"NAXIS1": 360, "NAXIS2": 180, "RADESYS": ""}
WCS_TABLE = entries("fields", ["The WCS of a CAR image"])


@pytest.mark.parametrize("peer", ["fields", "toast", "libmadam"])
def test_the_manual_has_the_tables(peer):
    root = Path(__file__).parents[2]
    expanded = runpy.run_path(str(root / "scripts" / "reference.py"))["expanded"]
    page = expanded((root / "docs" / "peers.md").read_text())
    for title in tables(peer):
        section = page.split(f"### {title}\n")[1].split("\n#")[0]
        assert all(f"`{name}`" in section for name in entries(peer, [title]))


def test_every_card_that_astropy_writes_is_listed():
    assert {*WCS(GRID.world_cards()).to_header()} <= {*WCS_TABLE}


@pytest.mark.parametrize("card", [c for c in WCS_TABLE if WCS_TABLE[c].kind == "refused"])
def test_a_refused_card_is_named(card):
    with pytest.raises(InputError, match=card.replace("RADECSYS", "RADESYS")):
        from_cards(CARDS | {card: 7})


def test_libmadams_parameters_count_only_if_they_differ_from_its_defaults():
    usual = {"pixmode_map": "2", "write_base": "F", "detset": [], "kfirst": ".TRUE.", "info": 0}
    params, warnings = madam_parameters(usual | {"nshort": "0.5"})
    assert (params["base_first"], params["kfirst"], warnings) == (0.5, True, [])
    for name, entry in entries("libmadam", ["Parameters"]).items():
        given = {name: "F" if name == "radiometers" else "1"}
        if entry.kind == "refused":
            with pytest.raises(InputError, match=f"cannot follow the parameter '{name}'"):
                madam_parameters(given)
        else:
            assert len(madam_parameters(given)[1]) == (entry.kind == "warned")
