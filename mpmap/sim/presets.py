"""Named simulations, each as its differences from the defaults, which are `paper`."""

from typing import Any, NamedTuple


class Preset(NamedTuple):
    summary: str
    changes: dict[str, Any]


_DEMO = {
    "scan": {"passes": 4, "duration": 2400, "sample_rate": 20, "throw": 5, "speed": 0.5},
    "focal_plane": {"detectors": 16, "hwp_rate": 1.1},
    "sky": {"nside": 256, "fwhm": 30},
    "noise": {"net": 10e-6, "f_knee": 0.02, "alpha": 1},
    "atmosphere": {"kind": "common"},
    "flags": {"turnarounds": 0.05, "glitches": 0.002},
}
_SATELLITE = {
    "scan": {
        "kind": "satellite",
        "passes": 8,
        "duration": 10800,
        "sample_rate": 10,
        "spin_period": 120,
        "precession_period": 2900,
        "year": 86400,
    },
    "focal_plane": {"detectors": 4, "hwp_rate": 0.77},
    "sky": {"nside": 64, "fwhm": 120},
    "noise": {"net": 10e-6, "f_knee": 0.05, "alpha": 1},
}
_TURBULENCE = {
    "scan": {"passes": 4, "duration": 900, "sample_rate": 20, "throw": 6.4, "speed": 2},
    "focal_plane": {"detectors": 38, "hwp_rate": 2},
    "sky": {"smooth": True},
    "noise": {"net": 200e-6, "f_knee": 0.05, "alpha": 1.5},
    "atmosphere": {
        "kind": "screen",
        "f_knee": 10,
        "outer_scale": 10000,
        "aperture": 10,
        "heights": [100, 300, 800, 2000],
        "wind_speeds": [1.5, 2, 2.5, 3],
        "winds_from": [270, 280, 290, 300],
    },
}
_ARRAY = {"scan": {"passes": 4, "duration": 3600}, "focal_plane": {"detectors": 32}}
_SIXTEEN = {**_ARRAY, "focal_plane": {"detectors": 16}, "noise": {"f_knee": 0.02, "alpha": 1}}
_DETECTOR_NOISE = {"scan": {"join": True}, "noise": {"f_knee": 0.1, "alpha": 1, "periodic": True}}
_FENCE = {"kind": "fence", "passes": 2, "duration": 21600, "join": True}

PRESETS = {
    "demo": Preset("16 detectors, 4 x 2400 s at 20 Hz, a common mode and flags, nside 256", _DEMO),
    "demo-smooth": Preset(
        "demo with a smooth sky, as mpmap demo maps it",
        {**_DEMO, "sky": {"nside": 256, "fwhm": 30, "smooth": True}},
    ),
    "paper": Preset("1 detector, 10 x 4320 s at 100 Hz, knee 0.2 Hz, slope 1.9, nside 512", {}),
    "array": Preset("paper with 32 detectors and 4 x 3600 s", _ARRAY),
    "flagged": Preset(
        "array with 15% flagged, as turnarounds and glitches",
        # The two kinds of flag fall independently: 1 - 0.9 x 0.9444 = 0.15.
        {**_ARRAY, "flags": {"turnarounds": 0.1, "glitches": 0.0556}},
    ),
    # The beam leaves less than a millionth of the power above this lmax.
    "fine": Preset("paper at nside 2048", {"sky": {"nside": 2048, "lmax": 3072}}),
    "common-mode": Preset(
        "16 detectors, 4 x 3600 s, knee 0.02 Hz, slope 1, under a common mode of knee 1 Hz",
        {**_SIXTEEN, "atmosphere": {"kind": "common"}},
    ),
    "screen": Preset(
        "common-mode with a wind-blown Kolmogorov screen as the atmosphere",
        {**_SIXTEEN, "atmosphere": {"kind": "screen"}},
    ),
    "turbulence": Preset(
        "38 detectors, 4 x 900 s at 20 Hz, a smooth sky under four strong, slow layers", _TURBULENCE
    ),
    "satellite": Preset("4 detectors, the whole sky in one day at 10 Hz, nside 64", _SATELLITE),
    "paper-detector": Preset(
        "paper as one periodic 12 h stream, knee 0.1 Hz, slope 1", _DETECTOR_NOISE
    ),
    "paper-atmosphere": Preset(
        "paper as one periodic 12 h stream", {"scan": {"join": True}, "noise": {"periodic": True}}
    ),
    "paper-no-b": Preset(
        "paper-detector with no B modes", {**_DETECTOR_NOISE, "sky": {"r": 0, "lensing": False}}
    ),
    "paper-fence": Preset(
        "paper-detector with the fence scan", {**_DETECTOR_NOISE, "scan": _FENCE}
    ),
}
