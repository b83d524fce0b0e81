"""Users' own spectra, and the option `noise` as an object, against the built-in equivalents."""

import json
import pickle
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
from launching import on_ranks
from numpy.testing import assert_allclose, assert_array_equal
from reading import source_of

import mpmap
from mpmap import CorrelatedNoise, InputError, OneOverF
from mpmap.noise.models import SpectrumModel
from mpmap.noise.tabulation import Tabulator
from tests.io.axis_managers import observation, save

pytestmark = pytest.mark.filterwarnings("ignore::mpmap.MapWarning")
N, RATE, NAMES = 1500, 10.0, ["a", "b", "c", "d"]
SOLVE = {"nside": 2, "method": "destripe", "subpixel": "none", "clean": False, "tol": 1e-9}
LAWS = [OneOverF(1.0 + k, 0.5, 1.5, 0.01) for k in range(4)]
AIR, COUPLINGS = OneOverF(1.0, 1.0, 2.0), [1.0, 0.9, 1.2, 0.7]


@dataclass
class Mine:
    """The same as `law`, but neither hashable nor able to be pickled."""

    law: OneOverF

    @property
    def sigma(self):
        return self.law.sigma

    def excess(self, frequency):
        return self.law.excess(frequency)

    def __reduce__(self):
        raise AssertionError("the model was pickled")


def scan(noise=None, seed=0):
    random = np.random.default_rng(seed)
    signal = random.normal(size=(4, N)) + 0.2 * random.normal(size=(4, N)).cumsum(axis=1)
    return mpmap.Observation(
        signal=signal,
        pixels=np.tile(np.repeat(random.integers(0, 48, N // 2), 2), (4, 1)),
        psi=np.radians([[0], [90], [45], [135]]) + 0.01 * np.arange(N),
        **{"sample_rate": RATE, "start_time": 1e3 * seed, "unit": "uK", "detectors": NAMES},
        noise=noise,
    )


def assert_same_map(found, wanted):
    assert_allclose(found.maps, wanted.maps, atol=1e-5 * wanted.maps.std(), rtol=0)
    assert_allclose(found.covariance, wanted.covariance, atol=1e-9 * wanted.covariance.max())


@pytest.mark.parametrize(
    "options", [{}, {"method": "ml"}, {"downsample": 2}, {"prior": "correlated"}], ids=str
)
def test_a_users_spectrum_gives_the_map_of_the_built_in_one(options):
    built_in, mine, options = LAWS, [Mine(law) for law in LAWS], SOLVE | options
    if "prior" in options:
        built_in = CorrelatedNoise(LAWS, COUPLINGS, AIR)
        mine = CorrelatedNoise(mine, COUPLINGS, Mine(AIR))
    wanted = mpmap.make_map([scan(built_in)], **options)
    assert_same_map(mpmap.make_map([scan(mine)], **options), wanted)
    found = mpmap.make_map([scan(OneOverF(7.0))], noise=mine, **options)
    assert_same_map(pickle.loads(pickle.dumps(found)), wanted)


@pytest.mark.parametrize("options", [{"exclude": ["b"]}, {"pair_difference": True}], ids=str)
def test_the_option_applies_before_selection_and_pairing(tmp_path, options):
    mpmap.write_observation(tmp_path / "a.h5", scan(), nside=2)
    wanted = mpmap.make_map([scan(LAWS)], **SOLVE, **options)
    by_name = {n: law for n, law in zip(NAMES, LAWS) if n not in options.get("exclude", ())}
    for noise in (LAWS, by_name):
        maker = mpmap.MapMaker(mpmap.read(tmp_path), noise=noise, **SOLVE, **options)
        assert_array_equal(maker.solve().maps, wanted.maps)
    assert_same_map(maker.solve([scan().signal]), wanted)


def test_filling_gaps():
    signal, flags = scan().signal[0], np.arange(N) % 300 < 20
    wanted, found = (mpmap.fill_gaps(signal, flags, m, RATE) for m in (LAWS[0], Mine(LAWS[0])))
    assert_allclose(found, wanted, atol=1e-4)


class Line(NamedTuple):
    sigma: float = 2.0

    def excess(self, frequency):
        return 0.1 / frequency + 1e3 * np.exp(-(((frequency - 4.321) / 0.004) ** 2))


class Steeper(OneOverF):
    def excess(self, frequency):
        return super().excess(frequency) / frequency


class Proxy:
    def __getattr__(self, name):
        return getattr(LAWS[1], name)


@pytest.mark.parametrize("model", [Line(), Steeper(2.0, 0.3), Mine(LAWS[1]), Proxy()])
def test_a_file_holds_the_table_at_every_frequency_of_the_data(tmp_path, model):
    assert isinstance(model, SpectrumModel | Proxy)
    mpmap.write_observation(tmp_path / "a.h5", scan(model), nside=2)
    row, frequency = source_of(tmp_path / "a.h5").header.noise[3], np.fft.rfftfreq(N, 1 / RATE)[1:]
    assert row.sigma == pytest.approx(2e-6) and len(row.own.frequency) < 5000
    assert_allclose(row.excess(frequency), 1e-12 * model.excess(frequency), rtol=1e-5)


def test_a_model_may_end_at_the_nyquist_frequency():
    bounded = SimpleNamespace(sigma=1.0, excess=lambda f: np.where(f <= RATE / 2, 1 / f, np.nan))
    assert_allclose(Tabulator(RATE, N).model(bounded).excess(np.array([1.0, 50.0])), [1.0, 0.2])


def test_a_faint_mode_is_not_lost_under_its_unused_white_level():
    faint, frequency = SimpleNamespace(sigma=1.0, excess=lambda f: 1e-14 / f), np.array([0.1, 3.0])
    model = Tabulator(RATE, N).model(CorrelatedNoise(LAWS, COUPLINGS, faint))
    assert_allclose(model.modes.excess(frequency), 1e-14 / frequency, rtol=1e-6)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"excess": lambda f: 1 / 0}, "excess, at .* to 5 Hz, raised ZeroDivisionError"),
        ({"excess": lambda f: 1.0}, r"one real number for each frequency, .* shape \(\)"),
        ({"excess": lambda f: 1j * f}, "not complex128"),
        ({"excess": lambda f: np.sqrt(f - 1)}, "not negative, but is nan at"),
        ({"excess": lambda f: np.abs(f - 3) - 0.01}, "not negative, but is -.* at 2.99 Hz"),
        ({"sigma": -1}, "sigma must be a number"),
        ({"sigma": [1.0, 2.0]}, "sigma must be a number"),
    ],
)
def test_a_faulty_spectrum_is_explained(members, message):
    model = SimpleNamespace(**{"sigma": 1.0, "excess": np.ones_like} | members)
    for data, noise in ((scan(model), "auto"), (scan(), model)):
        with pytest.raises(InputError, match=f"observation 0: .*SimpleNamespace: .*{message}"):
            mpmap.make_map([data], noise=noise, **SOLVE)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (None, "must be text, a spectrum"),
        ([1.0, 2.0], "must be text, a spectrum"),
        (LAWS[:3], "3 spectra for 4 detectors"),
        ({0: AIR}, "the keys must be the detectors' names"),
        (
            dict.fromkeys(["a", "b", "cc", "d"], AIR),
            "no spectrum for detector c; did you mean 'cc'",
        ),
        (SimpleNamespace(excess=np.ones_like), "sigma raised AttributeError"),
    ],
)
def test_a_model_that_does_not_fit_is_explained(noise, message):
    with pytest.raises(InputError, match=f"option 'noise'.*{message}"):
        mpmap.make_map([scan()], noise=noise, **SOLVE)


def test_decimated_streams_refuse_a_model(tmp_path):
    data = mpmap.read(save(tmp_path / "a.h5", observation(demodulated=True)))
    with pytest.raises(InputError, match="only for method 'bin'"):
        mpmap.make_map(data, noise=AIR, **SOLVE)


def recorded(data, out, **options):
    mpmap.make_map(data, out=out, overwrite=True, **SOLVE | {"method": "bin"}, **options)
    return json.loads((Path(out) / "run.json").read_text())


def test_the_fingerprint_follows_the_models_values(tmp_path):
    mpmap.write_observation(tmp_path / "a.h5", scan(), nside=2)
    data, out = mpmap.read(tmp_path / "a.h5"), tmp_path / "maps"
    models = Line(), Line(), SimpleNamespace(sigma=2.0, excess=lambda f: 0.1 / f)
    for records in (
        [recorded([scan(model)], out) for model in models],
        [recorded(data, out, noise=model) for model in models],
    ):
        first, again, without_line = (record["fingerprint"] for record in records)
        assert first == again != without_line
    assert (records[0]["settings"]["noise"], records[0]["noise"]) == ("a model: Line", "given")


def uneven_shares(comm, folder):
    scans, noise = [scan(seed=k) for k in range(3)], dict(zip(NAMES, map(Mine, LAWS)))
    mine, options = [scans[:2], [], scans[2:]][comm.rank], SOLVE | {"comm": comm}
    wanted = mpmap.make_map([replace(one, noise=LAWS) for one in scans], **SOLVE)
    assert_same_map(mpmap.make_map(mine, noise=noise, **options), wanted)
    files = mpmap.read(f"{folder}/tod", comm=comm)
    mpmap.make_map(files, noise=noise, out=f"{folder}/maps", **SOLVE | {"method": "bin"})
    broken = SimpleNamespace(sigma=1.0, excess=lambda f: -f)
    for rank in (1, 2):
        for odd, message in [
            (Mine(LAWS[1]), "the same noise model"),
            (replace(LAWS[0], f_knee=0.51), "the same noise model"),
            ("auto", "the same options"),
            (3, "must be text, a spectrum"),
            (broken, "not negative"),
        ]:
            with pytest.raises(InputError, match=message):
                mpmap.make_map(mine, noise=odd if comm.rank == rank else Mine(LAWS[0]), **options)
    with pytest.raises(InputError, match=r"observation 0 of rank 2: .* not negative"):
        mpmap.make_map([scan(broken)] if comm.rank == 2 else mine, **options)


def test_uneven_and_empty_ranks(tmp_path):
    (tmp_path / "tod").mkdir()
    mpmap.write_observation(tmp_path / "tod/a.h5", scan(), nside=2)
    on_ranks(uneven_shares, 3, tmp_path, timeout=120)
    noise = dict(zip(NAMES, map(Mine, LAWS)))
    alone = recorded(mpmap.read(tmp_path / "tod"), tmp_path / "alone", noise=noise)
    shared = json.loads((tmp_path / "maps/run.json").read_text())
    assert shared["fingerprint"] == alone["fingerprint"]
