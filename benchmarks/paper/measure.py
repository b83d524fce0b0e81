"""One realisation of one set: its maps, reduced to the numbers that the paper's results need.

Maps are linear, and all methods but the filter return the sky that they are given. So their map of
sky plus noise is the sky plus their map of the noise, which `_checks` verifies by solving.
"""

import time

import numpy as np

from benchmarks.paper import plan
from benchmarks.workloads import STANDARD
from mpmap import MapMaker, MapResult
from mpmap._core.arrays import Array
from mpmap.analysis.diagnostics import filter_function, residual_rms
from mpmap.analysis.spectra import Bins, Disc, SpectrumEstimator, disc_window
from mpmap.sim.cmb import cmb_spectra
from mpmap.sim.simulation import Simulation

Numbers = dict[str, Array]
"""By "quantity/method", or by quantity alone."""


class Experiment:
    """One simulation set on this process. Each method is set up when it is first used."""

    def __init__(self, name: str, size: plan.Size) -> None:
        self._name, self._size = name, size
        self._simulation = simulation = Simulation(size.config(name))
        self._pointing = simulation.observation(0, sky=False, noise=False)
        self._makers: dict[str, MapMaker] = {}
        first = self._maker("bin").solve()
        self._pixels = first.pixels
        self._hits = first.hits[np.isin(first.observed, first.pixels)]
        self._white = np.sqrt(first.covariance[[0, 3, 5]].mean(axis=1))

        assert simulation.centre is not None
        disc, sky = Disc(*simulation.centre, plan.RADIUS), simulation.config.sky
        windows = {ell: disc_window(sky.nside, disc, taper) for ell, taper in plan.TAPERS.items()}
        self._inner = np.isin(self._pixels, windows[2].pixels)
        bins = Bins.linear(plan.BIN_WIDTH, size.lmax)
        self._pure = SpectrumEstimator(windows, bins, beam=sky.fwhm)
        self._plain = SpectrumEstimator(windows, bins, beam=sky.fwhm, pure="none")
        self._theory = self._pure.bin_theory(cmb_spectra(sky)).values

    def with_sky(self, number: int) -> Numbers:
        """Residuals, costs and spectra of a realisation of sky plus noise."""
        simulation, size = self._simulation, self._size
        noise, sky = simulation.noise(0, realisation=number), simulation.sky(self._pixels, number)
        signal = None
        if number < size.checked:
            signal = simulation.observation(0, realisation=number, noise=False).signal
        found = {"theory": self._theory, "ell": self._pure.bins.centres, "white": self._white}
        maps, inner = {}, self._inner
        for method in size.methods(self._name, number):
            biased = method == "filter"
            result, seconds = self._solve(method, signal + noise if biased else noise)
            maps[method] = result.maps if biased else sky + result.maps
            found[f"rms/{method}"] = residual_rms(maps[method], sky)
            found[f"inner/{method}"] = residual_rms(maps[method][:, inner], sky[:, inner])
            found[f"cost/{method}"] = np.array([result.iterations, seconds, result.converged])
        found |= self._spectra({method: maps[method] for method in plan.WITH_SPECTRA})
        if self._name == "no-b":
            found |= self._spectra({"sky": sky})
        if signal is not None:
            found |= self._checks(signal, noise, sky, maps)
        return found | (self._pictures(sky, maps) if number == 0 else {})

    def noise_only(self, number: int) -> Numbers:
        """The spectra of maps of noise, whose mean is the noise bias."""
        noise = self._simulation.noise(0, realisation=plan.FIRST_NOISE_ONLY + number)
        methods = plan.WITH_SPECTRA if self._name == "no-b" else plan.WITH_RESIDUAL_SPECTRA
        found, maps = {}, {}
        for method in methods:
            result, seconds = self._solve(method, noise)
            found[f"cost/{method}"] = np.array([result.iterations, seconds, result.converged])
            maps[method] = result.maps
        return found | self._spectra(maps)

    def _spectra(self, maps: dict[str, Array]) -> Numbers:
        found = {}
        for method, values in maps.items():
            found[f"spectra/{method}"] = self._pure.estimate(self._pixels, values).values
            if self._name == "no-b" and method in ("destripe-1", "sky"):
                found[f"plain/{method}"] = self._plain.estimate(self._pixels, values).values
        return found

    def _checks(self, signal: Array, noise: Array, sky: Array, maps: dict[str, Array]) -> Numbers:
        """Filter functions, and how far `maps` lie from real solves of signal plus noise."""
        found = {}
        for method in maps:
            if method not in ("filter", "ml-minres"):
                solved = self._solve(method, signal + noise)[0].maps
                error = residual_rms(solved, maps[method]) / residual_rms(solved, sky)
                found[f"shortcut/{method}"] = error
        for method in plan.WITH_FILTER_FUNCTION if self._name != "no-b" else ():
            made = self._solve(method, signal)[0].maps
            found[f"filter/{method}"] = filter_function(self._plain, self._pixels, made, sky)
        return found

    def _pictures(self, sky: Array, maps: dict[str, Array]) -> Numbers:
        residuals = {f"residual/{method}": maps[method] - sky for method in ("bin", "destripe-1")}
        return {"pixels": self._pixels, "hits": self._hits, **residuals}

    def _solve(self, method: str, signal: Array) -> tuple[MapResult, float]:
        maker = self._maker(method)
        started = time.perf_counter()
        result = maker.solve([signal])
        seconds = time.perf_counter() - started
        assert np.array_equal(result.pixels, self._pixels), "the methods must share their pixels"
        return result, seconds

    def _maker(self, method: str) -> MapMaker:
        if method not in self._makers:
            options = STANDARD | plan.METHODS[method]
            nside = self._simulation.nside
            maker = MapMaker([self._pointing], nside, boundary="periodic", **options)
            maker.solve([self._pointing.signal])  # keeps the pointing, which is not to be timed
            self._makers[method] = maker
        return self._makers[method]
