"""The tables list every trait and field of the installed peers."""

import dataclasses
import inspect
import re

import pytest
import toast
from toast import ops, templates

from mpmap.errors import InputError
from mpmap.interop.peer_table import entries, tables
from mpmap.interop.toast import MapMaker
from mpmap.interop.toast_settings import check_traits, table_of


def listed(title):
    return {*entries("fields", [title])}


@pytest.mark.parametrize(
    "title", sorted({*tables("toast")} - {"TraitConfig", "Operator", "Template"})
)
def test_every_trait_of_toast_is_listed(title):
    kind = getattr(ops, title, None) or getattr(templates, title)
    assert {*table_of(kind)} == {*kind.class_traits()}


def test_a_trait_that_a_later_toast_adds_is_refused_once_it_is_set():
    class Later(ops.BinMap):
        __module__ = "toast.ops"
        novel = toast.traits.Int(0, help="new")

    class Mine(MapMaker):
        novel = toast.traits.Int(0, help="the user's own")

    assert check_traits(Later(), Mine(novel=1)) == []
    with pytest.raises(InputError, match="does not know the trait 'novel'"):
        check_traits(Later(novel=1))


def test_every_field_of_toast_is_listed():
    from toast.instrument_sim import fake_hexagon_focalplane

    usual = vars(toast.observation.default_values)
    fields = {v for k, v in usual.items() if isinstance(v, str) and not k.endswith("_interval")}
    assert fields == listed("TOAST's observations")
    assert {*fake_hexagon_focalplane().detector_data.colnames} == listed("TOAST's focal plane")


def test_every_field_that_sotodlibs_map_makers_read_is_listed():
    import so3g
    from sotodlib import coords
    from sotodlib.mapmaking import demod_mapmaker as demod

    from mpmap.pointing.site import Site

    readers = demod.DemodMapmaker.add_obs, demod.DemodSignalMap.add_obs, coords.P.for_tod
    source = "".join(map(inspect.getsource, readers))
    code = re.sub(r'(?s)""".*?"""|#[^\n]*', "", source)
    read = {*re.findall(r"\b(?:obs|tod)\.(?:get\(')?(\w+)", code)}
    plane = inspect.getsource(coords.helpers.get_fplane).rpartition('"""')[2]
    read |= {f"focal_plane.{name}" for name in re.findall(r"['\"](\w|gamma)['\"]", plane)}
    assert {"wobble_params", "focal_plane.U"} <= read <= listed("sotodlib's AxisManager")
    for name, theirs in so3g.proj.coords.SITES.items():
        if not name.startswith("_"):
            ours = Site.of(name, None)
            assert (ours.longitude, ours.latitude) == pytest.approx((theirs.lon, theirs.lat))


def test_every_entry_of_litebird_sims_detectors_is_listed():
    import litebird_sim as lbs

    names = {field.name for field in dataclasses.fields(lbs.DetectorInfo)}
    assert names == listed("litebird_sim's detectors")
