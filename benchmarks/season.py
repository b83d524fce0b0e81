"""BB by filterbin and by the default method: python -m benchmarks.season FOLDER [N [SKIES]]

Eight scans of an hour, rising and setting in turn, with two detectors in each band behind a
half-wave plate. Each of N realisations has a new CMB (r = 0.1), dust, white noise, and polarised
ground pickup. Its atmosphere is a random sum of a few turbulent screens for each scan. To be
cheap, the sky is constant within pixels, and each method is set up once, on one more realisation:
the default method's noise model is learned there, and `MapMaker.solve` maps all the others.

Spectra are between two bundles, each of one rising and one setting scan; the null tests use all
eight. The default method solves each bundle as a whole, and filterbin's are coadds of single
scans, corrected by the filter's response to SKIES skies of T, of E and of B.

These scans cannot tell the ground from a sky that depends on declination alone, so the default
method leaves those modes noisy. Its maps are taken as they come, with no correction; and also less
a polynomial in declination, corrected for that subtraction alone.
"""

import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import healpy
import numpy as np
from scipy import stats

import mpmap
from benchmarks.tables import report
from mpmap._core.arrays import Array
from mpmap._core.seeds import generator
from mpmap.analysis.spectra import (
    Bins,
    FilterResponse,
    SpectrumEstimator,
    mask_window,
    null_probabilities,
)
from mpmap.parallel.communicator import Communicator
from mpmap.parallel.progress import Progress
from mpmap.pipeline.season.coadd import add_parts
from mpmap.pipeline.season.options import CoaddOptions
from mpmap.pipeline.season.parts import held
from mpmap.pixels.harmonics import multipoles
from mpmap.pixels.healpix.grid import Healpix
from mpmap.sim.cmb import cmb_spectra
from mpmap.sim.config import SkyConfig, configure
from mpmap.sim.simulation import Simulation
from mpmap.tod.array_source import ArraySource

NSIDE, LMAX, FWHM, SCANS, SCREENS, FLIPS = 128, 383, 30.0, 8, 4, 19
BINS = Bins((30, 75, 120, 165, 210, 255, 301, 340))
BATCHES = 5  # of the test skies, whose scatter gives the error of a response
TAPER = 3.0  # degrees
SHOWN = slice(-1)  # the last bin only takes up what lies beyond
BANDS = {"f090": (0.16, 0.4), "f150": (1.0, 1.0)}  # the strength of the dust, and of the air
BUNDLES = ([0, 1], [2, 3])
ROWS = [0, 2, 1, 3]  # two horns, each with a detector in either band
HORNS = len(ROWS) // len(BANDS)
SETTINGS = {
    "scan": {"passes": SCANS, "duration": 3600, "sample_rate": 4, "throw": 14, "dec": -35},
    "focal_plane": {"detectors": 4, "hwp_rate": 0.27, "radius": 1.5},
    "sky": {"kind": "none"},
    "noise": {"net": 5e-6, "f_knee": 0},
    "atmosphere": {"kind": "screen", "f_knee": 0.2},
}
DUST = 0.03e-12  # D_l of BB at 150 GHz in K^2; EE has twice that
GROUND = (300e-6, 30e-6)  # in I, and in each of Q and U
OPTIONS: dict[str, Any] = {"bands": "separate", "ground": 8.0, "clean": False, "tol": 1e-5}
FILTER: dict[str, Any] = {"method": "filterbin", "poly_order": 9}
PAIRS = {"f090 x f150": [(0, 3), (1, 2)], "f150 x f150": [(2, 3)]}  # of bundles, band by band
DEGREE = 10  # of the polynomial in declination, which must follow the ground's splines
Signals = list[Array]


class Season:
    def __init__(self) -> None:
        simulation = Simulation(configure(None, SETTINGS))
        quiet = Simulation(configure(None, SETTINGS | {"atmosphere": {"kind": "none"}}))
        self.sigma, self.scans, self.pointing, self.screens = simulation.sigma, [], [], []
        for k in range(SCANS):
            scan = simulation.observation(k, ROWS, sky=False, noise=False)
            self.scans.append(replace(scan, bands=np.repeat(list(BANDS), HORNS).tolist()))
            source, whole = ArraySource(scan, "scan"), [(0, simulation.samples)]
            read = source.read(range(len(ROWS)), whole)
            self.pointing.append([one.pointing.project(Healpix(NSIDE, "C")) for one in read])
            # Both simulations draw the same white noise, so their difference is the screen.
            both = [
                [s.noise(k, ROWS[:HORNS], n) for s in (simulation, quiet)] for n in range(SCREENS)
            ]
            self.screens.append(np.array([loud - white for loud, white in both]))
        ell = np.arange(LMAX + 1)
        self.cmb = cmb_spectra(SkyConfig(nside=NSIDE, lmax=LMAX))
        self.dust = np.outer(
            [20, 2, 1, 0], DUST * 2 * np.pi / np.maximum(ell * (ell + 1), 1) * (ell > 1)
        )

    def theory(self, pair: str) -> Array:
        return self.cmb + self.dust * np.prod([BANDS[band][0] for band in pair.split(" x ")])

    def scanned(self, skies: Sequence[Array]) -> Signals:
        """Of a sky for each band."""
        return [
            np.array(
                [np.einsum("ti,it->t", w, skies[r // HORNS][:, p]) for r, (p, w) in enumerate(rows)]
            )
            for rows in self.pointing
        ]

    def realisation(self, number: int) -> Signals:
        random = generator("season", number)
        cmb, dust = (_sky(spectra, random) for spectra in (self.cmb, self.dust))
        signals = self.scanned([cmb + share * dust for share, _ in BANDS.values()])
        for signal, scan, screens in zip(signals, self.scans, self.screens, strict=True):
            air = np.tensordot(random.normal(size=SCREENS) / SCREENS**0.5, screens, 1)
            signal += np.vstack([share * air for _, share in BANDS.values()])
            signal += random.normal(0, self.sigma, signal.shape)
            phases = random.uniform(0, 2 * np.pi, (3, len(ROWS), 1))
            hills = np.sin(random.uniform(3, 8, phases.shape) * scan.azimuth + phases)
            signal += GROUND[0] * hills[0] + GROUND[1] * hills[1] * np.cos(4 * scan.hwp_angle)
            signal += GROUND[1] * hills[2] * np.sin(4 * scan.hwp_angle)
        return signals

    def makers(self, sets: Sequence[Sequence[int]], **options: Any) -> Callable[[Signals], Any]:
        """A function that maps each of the `sets` of scans."""
        first = self.realisation(-1)
        data = [[replace(self.scans[k], signal=first[k]) for k in some] for some in sets]
        makers = [mpmap.MapMaker(one, NSIDE, **OPTIONS, **options) for one in data]
        print(makers[0].solve().chosen["why"], flush=True)
        pairs = list(zip(makers, sets, strict=True))
        return lambda signals: [maker.solve([signals[k] for k in some]) for maker, some in pairs]


def _sky(spectra: Array, random: np.random.Generator) -> Array:
    ell = multipoles(LMAX)
    unit = random.normal(size=(3, len(ell), 2)) @ [1, 1j] / 2**0.5
    unit[:, : LMAX + 1] = 2**0.5 * unit[:, : LMAX + 1].real
    tt, ee, bb, te = spectra[:, ell]
    link = te / np.sqrt(np.where(tt > 0, tt, 1))
    alm = [tt**0.5 * unit[0], link * unit[0] + (ee - link**2) ** 0.5 * unit[1], bb**0.5 * unit[2]]
    beam = healpy.gauss_beam(np.radians(FWHM / 60), LMAX)[ell]
    return healpy.reorder(healpy.alm2map(np.array(alm) * beam, NSIDE, LMAX), r2n=True)


def by_band(bundles: Sequence[mpmap.MapResult]) -> list[tuple[Array, Array]]:
    return [(one.bands[band].pixels, one.bands[band].maps) for band in BANDS for one in bundles]


def added(scans: Sequence[mpmap.MapResult]) -> list[mpmap.MapResult]:
    return [mpmap.coadd([scans[k] for k in some]) for some in BUNDLES]


def without_declination(pixels: Array, maps: Array, seen: Array) -> tuple[Array, Array]:
    """On the pixels that are well `seen`."""
    theta, maps = healpy.pix2ang(NSIDE, seen, nest=True)[0], maps[:, pixels.searchsorted(seen)]
    across = np.interp(theta, [theta.min(), theta.max()], [-1, 1])
    basis = np.linalg.qr(np.polynomial.legendre.legvander(across, DEGREE))[0]
    return seen, maps - maps @ basis @ basis.T


def null_test(scans: Sequence[mpmap.MapResult], seed: int) -> mpmap.MapResult:
    """Divided by time, and by a weather that is drawn anew, as an index would divide them."""
    pwv = generator("weather", seed).uniform(0, 3, SCANS)
    rows: list[Any] = [{"observation": f"scan{k}", "start": k, "pwv": pwv[k]} for k in range(SCANS)]
    parts = [
        p for one, row in zip(scans, rows, strict=True) for p in held("", one.bands["f150"], row)
    ]
    options, alone = CoaddOptions(null=["pwv", "start"], flips=FLIPS, seed=seed), Communicator()
    return add_parts(parts, options, Progress(alone), alone)


def well_observed(maps: Sequence[mpmap.MapResult]) -> Array:
    hits = np.min([one.full_sky("hits") * (one.full_sky()[0] > -1e30) for one in maps], axis=0)
    return np.flatnonzero(hits > 0.2 * np.median(hits[hits > 0]))


def responses(
    season: Season, estimator: SpectrumEstimator, mapped: Callable[[Array], Any], skies: int
) -> dict[str, list[FilterResponse]]:
    """For each pair of bands, one from each batch of skies. The maps of a sky serve all pairs."""
    found: dict[str, list[FilterResponse]] = {pair: [] for pair in PAIRS}
    for seed in range(BATCHES):
        maps: dict[bytes, Any] = {}

        def observe(sky: Array, maps: dict[bytes, Any] = maps) -> Any:
            if (key := sky[:, :100].tobytes()) not in maps:
                maps[key] = mapped(sky)
            return maps[key]

        for pair, own in found.items():
            keys: dict[str, Any] = {
                "shapes": season.theory("f150 x f150")[:3],
                "pairs": PAIRS[pair],
            }
            own.append(
                FilterResponse.measure(
                    estimator, observe, skies=skies // BATCHES, seed=seed, **keys
                )
            )
    return found


def main(folder: Path, count: int, skies: int) -> None:
    warnings.simplefilter("ignore", mpmap.MapWarning)
    season = Season()
    scans, joint = season.makers([[k] for k in range(SCANS)], **FILTER), season.makers(BUNDLES)
    first = scans(season.realisation(-1))
    seen = well_observed([one.bands[band] for one in added(first) for band in BANDS])
    estimator = SpectrumEstimator(mask_window(NSIDE, seen, TAPER), BINS, beam=FWHM)
    tested = well_observed([one.bands["f150"] for one in first])
    tester = SpectrumEstimator(mask_window(NSIDE, tested, TAPER), BINS, odd=True)
    filters: dict[str, Callable[[Array], Any]] = {
        "filterbin": lambda sky: by_band(added(scans(season.scanned([sky, sky])))),
        "default": lambda sky: [(seen, sky[:, seen])] * 4,
        "default less declination": lambda sky: [without_declination(seen, sky[:, seen], seen)] * 4,
    }
    counts = {name: BATCHES if name == "default" else skies for name in filters}
    measured = {name: responses(season, estimator, filters[name], counts[name]) for name in filters}
    print(f"{len(seen)} pixels; set up in {time.process_time():.0f} s", flush=True)

    raw: dict[tuple[str, str], list[Any]] = {(m, pair): [] for m in filters for pair in PAIRS}
    chances, seconds = [], np.zeros(2)
    for number in range(count):
        signals, started = season.realisation(number), time.process_time()
        parts, middle = scans(signals), time.process_time()
        solved = joint(signals)
        seconds += [(middle - started) / 2, time.process_time() - middle]  # for four scans
        assert all(one.converged for one in solved)
        levelled = [without_declination(*one, seen) for one in by_band(solved)]
        maps = by_band(added(parts)), by_band(solved), levelled
        for method, bundles in zip(filters, maps, strict=True):
            own = [estimator.multipoles(*one) for one in bundles]
            for pair, crossed in PAIRS.items():
                raw[method, pair].append(estimator.between((own[i], own[j]) for i, j in crossed))
        tests = null_probabilities(tester, null_test(parts, number))
        chances.append({f"{t} {name}": p for t, row in tests.items() for name, p in row.items()})
        print(
            f"{number}: {solved[0].iterations} iterations, {time.process_time():.0f} s", flush=True
        )

    rows = []
    for (method, pair), spectra in raw.items():
        true = estimator.bin_theory(season.theory(pair)).bb
        rows += _rows(method, pair, spectra, measured[method][pair], true)
    report(folder, "season", rows)
    report(folder, "season_nulls", [_uniformity(n, [c[n] for c in chances]) for n in chances[0]])
    print(f"\n{time.process_time():.0f} processor seconds in all")
    print("a realisation: filterbin {:.2f} s, default {:.2f} s".format(*seconds / count))


def _rows(
    method: str, pair: str, raw: Sequence[Any], each: Sequence[FilterResponse], true: Array
) -> list[dict[str, Any]]:
    """In 1e-3 uK^2. The error of the mean includes that of the response, by a jackknife."""

    def corrected(some: Sequence[FilterResponse]) -> Array:
        response = replace(some[0], matrix=np.mean([one.matrix for one in some], axis=0))
        return np.array([response.correct(spectra).bb for spectra in raw])

    bb, count = corrected(each), len(each)
    others = [corrected([*each[:k], *each[k + 1 :]]).mean(axis=0) for k in range(count)]
    error = np.sqrt(bb.var(axis=0, ddof=1) / len(bb) + (count - 1) * np.var(others, axis=0))
    columns = {
        "true": 1e15 * true,
        "uncorrected": 1e15 * np.mean([spectra.bb for spectra in raw], axis=0),
        "mean": 1e15 * bb.mean(axis=0),
        "error of one": 1e15 * bb.std(axis=0, ddof=1),
        "bias / its error": (bb.mean(axis=0) - true) / error,
        "BB kept": np.mean([np.einsum("bb->b", one.matrix[2, :, 2]) for one in each], axis=0),
    }
    return [
        {"method": method, "bands": pair, "l": f"{BINS.edges[b]}-{BINS.edges[b + 1] - 1}"}
        | {name: float(values[b]) for name, values in columns.items()}
        for b in range(len(BINS))[SHOWN]
    ]


def _uniformity(name: str, chances: Sequence[float]) -> dict[str, Any]:
    """A probability is a rank among the flips, so it is spread over its step before the test."""
    spread = np.array(chances) - generator("spread", name).uniform(0, 1 / (FLIPS + 1), len(chances))
    chance = float(stats.kstest(spread, "uniform").pvalue)
    return {"spectrum": name, "mean": float(np.mean(chances)), "Kolmogorov-Smirnov": chance}


if __name__ == "__main__":
    main(Path(sys.argv[1]), *[*map(int, sys.argv[2:]), *(50, 25)[len(sys.argv) - 2 :]])
