"""Named simulations, each as its differences from the defaults, which are `paper`."""

from typing import Any

_ARRAY = {"scan": {"passes": 4, "duration": 3600}, "focal_plane": {"detectors": 32}}
_SIXTEEN = {**_ARRAY, "focal_plane": {"detectors": 16}, "noise": {"f_knee": 0.02, "alpha": 1}}
_DETECTOR_NOISE = {"scan": {"join": True}, "noise": {"f_knee": 0.1, "alpha": 1, "periodic": True}}

PRESETS: dict[str, dict[str, Any]] = {
    "demo": {
        "scan": {"passes": 4, "duration": 2400, "sample_rate": 20, "throw": 5, "speed": 0.5},
        "focal_plane": {"detectors": 16, "hwp_rate": 1.1},
        "sky": {"nside": 256, "fwhm": 30},
        "noise": {"net": 10e-6, "f_knee": 0.02, "alpha": 1},
        "atmosphere": {"kind": "common"},
        "flags": {"turnarounds": 0.05, "glitches": 0.002},
    },
    "paper": {},
    "array": _ARRAY,
    # The two kinds of flag fall independently: 1 - 0.9 x 0.9444 = 0.15.
    "flagged": {**_ARRAY, "flags": {"turnarounds": 0.1, "glitches": 0.0556}},
    # The beam leaves less than a millionth of the power above this lmax.
    "fine": {"sky": {"nside": 2048, "lmax": 3072}},
    "common-mode": {**_SIXTEEN, "atmosphere": {"kind": "common"}},
    "screen": {**_SIXTEEN, "atmosphere": {"kind": "screen"}},
    "satellite": {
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
    },
    "paper-detector": _DETECTOR_NOISE,
    "paper-atmosphere": {"scan": {"join": True}, "noise": {"periodic": True}},
    "paper-no-b": {**_DETECTOR_NOISE, "sky": {"r": 0, "lensing": False}},
    "paper-fence": {
        **_DETECTOR_NOISE,
        "scan": {"kind": "fence", "passes": 2, "duration": 21600, "join": True},
    },
}
