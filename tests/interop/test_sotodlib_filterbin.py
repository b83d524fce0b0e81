"""sotodlib's demodulated filter-and-bin, with one degree for I and another for Q and U."""

import numpy as np
from pixell import enmap

from benchmarks.peers.sotodlib_filterbin import by_mpmap, by_sotodlib, difference, simulated


def test_the_map_is_sotodlibs_to_its_single_precision():
    tod, geometry = simulated(3, 4), enmap.fullsky_geometry(res=np.radians(2))
    assert difference(by_mpmap(tod, geometry), by_sotodlib(tod, geometry, "polyfit")) < 1e-4
