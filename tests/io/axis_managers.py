"""Small AxisManager files, written with h5py from a sky that is the same everywhere."""

import json

import h5py
import numpy as np
from scipy.signal import butter, sosfiltfilt
from scipy.spatial.transform import Rotation

SKY, RATE, HWP_HERTZ = (1.0, 0.3, -0.2), 32.0, 2.0


def store(group, fields, names):
    """Dicts become AxisManagers, tuples (shape, rows) ranges, and other non-arrays scalars."""
    schema = [{"name": "dets", "encoding": "axis", "args": ["dets", names]}]
    scalars = {}
    for name, value in fields.items():
        if isinstance(value, dict):
            store(group.create_group(name), value, names)
        elif isinstance(value, tuple):
            ends = np.cumsum([len(row) for row in value[1]])
            edges = np.array([edge for row in value[1] for edge in row], "i4")
            group.create_group(name).update(shape=value[0], ends=ends, intervals=edges)
        elif isinstance(value, np.ndarray):
            group[name] = value
        else:
            scalars[name] = value
    group.attrs.update(_axisman=json.dumps({"version": 0, "schema": schema}))
    group.attrs.update(_scalars=json.dumps(scalars))


def save(path, fields, group="/"):
    with h5py.File(path, "a") as file:
        names = [f"d{row}" for row in range(len(fields["focal_plane"]["xi"]))]
        store(file.require_group(group), fields, names)
    return path


def observation(samples=2000, hwp=False, demodulated=False, sigma=0.0, seed=0):
    """Four detectors, with `sigma` of white noise in each sample before any demodulation."""
    random, time = np.random.default_rng(seed), np.arange(samples) / RATE
    ra, dec, psi = 0.05 * np.sin(time / 2), -0.5 + 0.04 * np.sin(time / 23), time / 40
    xi, eta = random.uniform(-0.01, 0.01, (2, 4))
    gamma, (gain, efficiency) = np.arange(4) * 0.8, random.uniform(0.8, 1, (2, 4))
    plane = {"xi": xi, "eta": eta, "gamma": gamma, "T": gain, "P": efficiency}
    fields = {"timestamps": 1.7e9 + 1e4 * seed + time, "focal_plane": plane}
    fields |= {"boresight_equ": {"ra": ra, "dec": dec, "psi": psi}}
    boresight = Rotation.from_euler("ZYZ", np.transpose([ra, np.pi / 2 - dec, psi]))
    phi, sign = np.arctan2(-xi, -eta), -1 if hwp or demodulated else 1
    angles = np.transpose([phi, np.arcsin(np.hypot(xi, eta)), sign * gamma - phi])
    turned = [(boresight * Rotation.from_euler("ZYZ", own)).as_euler("ZYZ")[:, 2] for own in angles]
    polarised = efficiency[:, None] * (SKY[1] + 1j * SKY[2]) * np.exp(-2j * np.array(turned))
    intensity, angle = SKY[0] * gain[:, None] + 0 * time, 2 * np.pi * HWP_HERTZ * time
    noise = random.normal(0, sigma, (3, 4, samples))
    if sign < 0:
        fields["hwp_angle"] = angle % (2 * np.pi)
    fields["signal"] = intensity + (polarised * np.exp(-4j * angle * (sign < 0))).real + noise[0]
    if demodulated:
        low = sosfiltfilt(butter(8, 0.95 * HWP_HERTZ, fs=RATE, output="sos"), noise, padtype="even")
        streams = np.array([intensity, polarised.real, polarised.imag])
        streams += low * np.sqrt([1, 2, 2])[:, None, None]
        fields |= dict(zip(("dsT", "demodQ", "demodU"), streams))
    return fields
