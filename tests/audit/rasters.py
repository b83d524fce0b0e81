"""Small crossing rasters over a smooth sky, whose instrument can be wrong. Made without mpmap."""

import numpy as np

import mpmap

NSIDE, RATE = 64, 20.0
NOISE = mpmap.OneOverF(1.0, 0.02, 2.0)
PLAIN = {"method": "destripe", "baseline": 1.0, "prior": "detector", "clean": False}


def sky_at(theta, phi, width=0.0, seed=0):
    """I, Q and U of plane waves, smoothed by a further beam of variance `width`."""
    random, stokes = np.random.default_rng(seed), np.zeros((3, *theta.shape))
    for _ in range(12):
        k = random.uniform(15, 60) * np.exp(2j * np.pi * random.random())
        phases = k.real * theta + k.imag * phi + random.uniform(0, 7, (3, 1, 1))
        stokes += np.exp(-width * abs(k) ** 2 / 2) * np.cos(phases)
    return stokes * np.array([4.0, 0.8, 0.8])[:, None, None]


def rasters(scans=3, detectors=6, samples=4000, seed=0, hwp=True, brightness=1.0, **errors):
    """Each error broadcasts to (scans, detectors). `extra(number, keys)` is a further signal."""
    random, made = np.random.default_rng(seed), []
    time, row = np.arange(samples) / RATE, np.arange(detectors)[:, None]
    extra = errors.pop("extra", lambda number, keys: 0.0)

    def error(name, default=0.0):
        return np.broadcast_to(errors.get(name, default), (scans, detectors))[number, :, None]

    def track(t):
        x = 0.1 * (2 * np.abs(t / 8.3 % 2 - 1) - 1) + 0.007 * (row // 2)
        y, turn = 0.2 * t / time[-1] - 0.1 + 0 * x, 1.1 * number
        c, s = np.cos(turn), np.sin(turn)
        psi = turn + np.radians(90 * (row % 2) + 45 * (row // 2)) + 0 * x
        return np.pi / 2 + c * x - s * y, 1 + s * x + c * y, psi, 7.3 * t * hwp, 1 + x[0]

    for number in range(scans):
        theta, phi, psi, plate, _ = track(time - error("lag"))
        offset = (error("x") + 1j * error("y")) * np.exp(1j * psi)
        i, q, u = brightness * sky_at(theta + offset.real, phi + offset.imag, error("width"))
        chi = 2 * (psi + error("angle")) + 4 * plate
        seen = i + error("efficiency", 1.0) * (q * np.cos(chi) + u * np.sin(chi))
        walk = 2 * np.pi * NOISE.f_knee / RATE * random.normal(size=i.shape).cumsum(axis=1)
        keys = dict(zip(("theta", "phi", "psi", "hwp_angle", "azimuth"), track(time)))
        keys["hwp_angle"] = keys["hwp_angle"] if hwp else None
        signal = (
            error("gain", 1.0) * seen + random.normal(size=i.shape) + walk + extra(number, keys)
        )
        names = {"name": f"scan{number}", "detectors": [f"d{k}" for k in range(detectors)]}
        made.append(
            mpmap.Observation(
                signal=signal, sample_rate=RATE, start_time=1e3 * number, noise=NOISE,
                unit="K", coord="C", **keys, **names,
            )
        )  # fmt: skip
    return made


def only(index, value, usual=0.0, shape=(3, 6)):
    values = np.full(shape, usual, float)
    values[index] = value
    return values


def make_map(data, **options):
    return mpmap.make_map(data, NSIDE, **PLAIN | options)


def share(data, rank):
    """The detectors, unevenly: two for rank 0, the rest for rank 1, and none for any other."""
    from dataclasses import replace

    rows = [slice(2), slice(2, None)][rank] if rank < 2 else None
    names = ("signal", "theta", "phi", "psi", "detectors")
    return [replace(one, **{k: getattr(one, k)[rows] for k in names}) for one in data if rows]
