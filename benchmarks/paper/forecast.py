"""The significance of a detection by counting modes, which uses no map and no estimator.

Each of the (2l + 1) f modes of a multipole adds (S / (S + N))^2 / 2 to its square, where f is the
window's share of the sky and N the white noise of a field of even depth.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from benchmarks.paper import plan, published
from mpmap.pixels.healpix.numbering import pixel_area
from mpmap.sim.cmb import cmb_spectra, gaussian_beam
from mpmap.sim.config import SimulationConfig

_ROWS = {"EE": 1, "BB": 2}


@dataclass(frozen=True)
class Forecast:
    config: SimulationConfig
    lmax: int
    pixels: int
    radius: float
    """Of the window, in degrees."""
    noise: float = 1.0
    """A factor on the rms."""

    def significance(self, name: str) -> float:
        config, ell = self.config, np.arange(2, self.lmax + 1)
        beam = gaussian_beam(config.sky.fwhm, self.lmax)[0, ell]
        signal = cmb_spectra(config.sky)[_ROWS[name]][ell] * beam**2
        area = self.pixels * pixel_area(config.sky.nside)
        seconds = config.scan.passes * config.scan.duration
        white = 2 * (self.noise * config.noise.net) ** 2 * area / seconds
        modes = np.zeros(len(ell))
        for first, taper in sorted(plan.TAPERS.items()):
            modes[ell >= first] = self._sky_share(taper) * (2 * ell[ell >= first] + 1)
        return math.sqrt(modes @ (signal / (signal + white)) ** 2 / 2)

    def noise_for(self, name: str, significance: float) -> float:
        """The factor on the rms that would give this significance."""
        return brentq(lambda k: replace(self, noise=k).significance(name) - significance, 1e-3, 1e5)

    def _sky_share(self, taper: float) -> float:
        """(integral of W^2)^2 / (integral of W^4), over 4 pi."""
        theta = np.linspace(0, self.radius, 2000)
        window = np.sin(np.pi / 2 * np.minimum((self.radius - theta) / taper, 1)) ** 2
        rings = np.sin(np.radians(theta)) * np.radians(theta[1]) / 2
        return float((window**2 @ rings) ** 2 / (window**4 @ rings))


def forecasts(size: plan.Size, pixels: int) -> dict[str, dict[str, float]]:
    """For the atmosphere set: ours, the paper's, and the noise that its two B values would need."""
    ours = Forecast(size.config("atmosphere"), size.lmax, pixels, plan.RADIUS)
    theirs = Forecast(plan.FULL.config("atmosphere"), plan.FULL.lmax, *published.FIELD)
    binned = float(published.DELTA["atmosphere", "bin"][1])
    cases = {
        "Our field and window": ours,
        "The paper's field and window": theirs,
        "The same, with its binned map's Δ_Q": replace(theirs, noise=binned),
    }
    for method in ("ml", "bin"):
        value = published.SIGNIFICANCE[method][1]
        noise = theirs.noise_for("BB", float(value))
        cases[f"The same, with the noise that gives {value}"] = replace(theirs, noise=noise)
    return {
        label: {"noise": case.noise, **{name: case.significance(name) for name in _ROWS}}
        for label, case in cases.items()
    }
