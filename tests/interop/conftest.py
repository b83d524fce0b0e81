"""These tests need the extra `interop`. With MPMAP_INTEROP set they fail without it."""

import importlib.util
import os

_PACKAGES = {"test_sotodlib.py": "sotodlib", "test_toast.py": "toast", "test_manual.py": "toast"}
for _name in ("filterbin", "sweep", "solve"):
    _PACKAGES[f"test_toast_{_name}.py"] = "toast"
_PACKAGES["test_tables.py"] = "toast"
_PACKAGES["test_sotodlib_filterbin.py"] = "sotodlib"
_PACKAGES["test_sotodlib_fields.py"] = _PACKAGES["test_pixell.py"] = "sotodlib"
_PACKAGES["test_litebird.py"] = "litebird_sim"

collect_ignore = [
    name
    for name, package in _PACKAGES.items()
    if not os.environ.get("MPMAP_INTEROP") and not importlib.util.find_spec(package)
]
