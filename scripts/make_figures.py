"""Draw the manual's figures into docs/figures: python scripts/make_figures.py [FOLDER RA DEC]

The arguments go to examples/observed_source.py. Without them its figure, which shows observed data
that are not in this repository, stays as it is.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

ROOT = Path(__file__).parents[1]
SIMULATED = ("ground_season", "satellite_dipole", "audit_and_fit", "own_template")


def draw_baselines(path: Path) -> None:
    """A sketch of 1/f noise as offsets plus white noise, in time and in frequency."""
    rate, samples, length, knee, alpha = 20.0, 4000, 100, 0.5, 1.9
    random, time = np.random.default_rng(1), np.arange(samples) / rate
    frequency = np.fft.rfftfreq(samples, 1 / rate)[1:]
    excess = (knee / frequency) ** alpha
    modes = np.fft.rfft(random.normal(size=samples)) * np.sqrt(np.r_[0, excess])
    noise = np.fft.irfft(modes) + random.normal(size=samples)
    offsets = noise.reshape(-1, length).mean(axis=1).repeat(length)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
    left.plot(time, noise, color="0.7", linewidth=0.5, label="noise, n")
    left.plot(time, offsets, label="offsets, F a")
    left.set(xlabel="Time, s", ylabel="Noise over σ")  # noqa: RUF001
    right.loglog(frequency, 1 + excess, "k", label="S(f)")
    right.axvline(knee, color="C0", linestyle=":", label="knee")
    right.axvline(4.4, color="C1", linestyle="--", label="Q and U, behind an HWP")
    right.set(xlabel="Frequency, Hz", ylabel="Power over the white level")
    left.legend()
    right.legend()
    figure.savefig(path, dpi=80)


def draw_slopes(path: Path) -> None:
    """A sketch of what flat pixels, and pixels with slopes, leave of a smooth sky."""
    place = (np.arange(800).reshape(8, -1) + 0.5) / 100
    sky, within = np.sin(0.8 * place), place[0] - 0.5
    flat = sky.mean(axis=1, keepdims=True) + 0 * within
    sloped = flat + np.outer(sky @ within / (within @ within), within)
    figure, panels = plt.subplots(1, 2, figsize=(9, 2.6), sharey=True, layout="constrained")
    for axes, model, title in zip(panels, (flat, sloped), ("Flat pixels", "Slopes"), strict=True):
        axes.plot(place.ravel(), sky.ravel(), color="0.7", linewidth=4, label="sky")
        axes.plot(place.ravel(), model.ravel(), label="model, P m")
        axes.plot(place.ravel(), (sky - model).ravel(), label="taken for noise")
        axes.set(title=title, xlabel="Position along the scan, pixels")
    panels[1].legend()
    figure.savefig(path, dpi=80)


def main(observed: list[str]) -> None:
    runs = [[name] for name in SIMULATED]
    if observed:
        runs.append(["observed_source", str(Path(observed[0]).resolve()), *observed[1:]])
    with tempfile.TemporaryDirectory() as folder:
        for name, *words in runs:
            command = [sys.executable, str(ROOT / "examples" / f"{name}.py"), *words]
            subprocess.run(command, cwd=folder, check=True)
        draw_baselines(Path(folder, "baselines.png"))
        draw_slopes(Path(folder, "slopes.png"))
        for path in Path(folder).glob("*.png"):
            # A palette makes the file a third of the size.
            small = Image.open(path).convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE)
            small.save(ROOT / "docs" / "figures" / path.name, optimize=True)


if __name__ == "__main__":
    main(sys.argv[1:])
