"""The manual's examples for TOAST, sotodlib and litebird_sim."""

import re
import sys
from pathlib import Path

import pytest
from launching import run

PAGE = Path(__file__).parents[2] / "docs" / "migrating.md"
OFFLINE = "from astropy.utils import iers; iers.conf.auto_download = False\n"
CHECK = "assert result.converged and result.stokes == 'IQU' and len(result.pixels) > 20\n"


@pytest.mark.parametrize("package", ["TOAST", "sotodlib", "litebird_sim"])
def test_the_example_runs(package, tmp_path):
    pattern = rf"^### {package}\n.*?^```python\n(.*?)^```"
    script = re.search(pattern, PAGE.read_text(), re.M | re.S)[1]
    done = run([sys.executable, "-c", OFFLINE + script + CHECK], cwd=tmp_path)
    assert done.returncode == 0, done.stderr
