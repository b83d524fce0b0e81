"""The properties that the readers find in the files of other frameworks."""

import numpy as np
import pytest
from reading import edited, source_of, sources_in

from mpmap.tod.properties import property_at

TOAST = "peer-data/toast_ground/tod/rising-0-0.h5"


@pytest.mark.parametrize(
    ("path", "expected"),
    [
        (TOAST, {"band": "f150", "wafer": None, "pixel": "D1", "elevation": 50, "pwv": None}),
        ("public-data/furax/toast_test_obs.h5", {"band": "SAT_f150", "wafer": "w25", "FWHM": 17}),
        ("public-data/furax/litebird_test_obs.h5", {"band": "L4-140", "wafer": "L01", "pixel": 17}),
        ("peer-data/litebird/tod", {"band": "f140", "wafer": None}),
        ("sotodlib/hwp/tod", {"band": "f090", "wafer": "ws0", "type": "OPTC", "el_center": 55}),
    ],
)
def test_the_first_detector(shared, path, expected):
    header = sources_in(str(shared / path))[0].header
    assert {name: property_at(header, 0, name) for name in expected} == expected
    assert {len(column) for column in header.detector_properties.values()} == {len(header.noise)}


def test_demodulated_streams_have_their_detector_s(shared):
    header = sources_in(str(shared / "sotodlib/hwp/tod"))[0].header
    assert header.detector_properties["readout_id"][:4] == ("satp1_00A",) * 3 + ("satp1_00B",)


def test_toast_s_weather_and_a_focal_plane_in_another_order(shared, tmp_path):
    with edited(shared / TOAST, tmp_path) as file:
        table = file["instrument/focalplane"][:]
        table["bandcenter"][0] = 90
        file.put("instrument/focalplane", table[::-1])
        file["instrument"].attrs.update(
            weather_pwv="0.12 cm", weather_humidity="None", weather_west_wind="3.0 m / s"
        )
    header = source_of(file.path).header
    assert header.properties == pytest.approx({"elevation": 50, "pwv": 1.2, "west_wind": 3})
    low = np.array(header.detector_properties["band"]) == "f090"
    assert np.array(header.detectors)[low].tolist() == [table["name"][0].decode()]
