"""Make the CMB spectra that mpmap ships, so that simulating needs no CAMB.

Run `python scripts/make_spectra.py` with the `camb` extra installed.
"""

from pathlib import Path

import camb
import numpy as np

LMAX = 4096
TARGET = Path(__file__).resolve().parents[1] / "mpmap" / "sim" / "cmb_spectra.npz"


def main() -> None:
    # A flat concordance model. With a tensor tilt of zero, tensor spectra are proportional to r.
    parameters = camb.set_params(
        H0=67.4, ombh2=0.0224, omch2=0.120, mnu=0.06, tau=0.054, As=2.1e-9, ns=0.965, r=1, nt=0
    )
    parameters.WantTensors = True
    parameters.set_for_lmax(LMAX + 500, lens_potential_accuracy=2)
    parameters.max_l_tensor = LMAX + 100
    parameters.max_eta_k_tensor = 2.5 * parameters.max_l_tensor
    spectra = camb.get_results(parameters).get_cmb_power_spectra(lmax=LMAX, CMB_unit="muK")
    # Each table is (4, LMAX + 1): TT, EE, BB and TE as l (l + 1) C_l / 2 pi in uK^2.
    names = ("unlensed_scalar", "lensed_scalar", "tensor")
    np.savez_compressed(TARGET, **{name: spectra[name].T.astype(np.float32) for name in names})


if __name__ == "__main__":
    main()
