"""Rust's model by the NFXP code of Iskhakov, Rust and Schjerning, under Octave, on a temporary copy."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.io import loadmat, savemat

from bench import bus_arrays


class WarmFits(NamedTuple):
    estimates: np.ndarray
    converged: np.ndarray
    seconds: np.ndarray
    criteria: np.ndarray  # minus the log-likelihood at each start


def warm_fits(checkout, betas, neighbours, starts):
    """A fit at each of `betas`. `starts` are the estimates at the discount factors `neighbours`."""
    rows = bus_arrays.read_rows()
    used = np.isfinite(rows["usage"])
    steps = np.bincount(rows["usage"][used].astype(int))
    inputs = {name: rows[name][used] for name in ("state", "replace")} | {
        "states": bus_arrays.STATES,
        "increments": steps / steps.sum(),
        "betas": betas,
        "neighbours": neighbours,
        "starts": starts,
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file in ("nfxp.m", "ll.m"):
            # Octave cannot parse MATLAB's shell escapes, with which their code announces a result aloud.
            source = (Path(checkout) / "nfxp_Rust87" / file).read_bytes()
            (folder / file).write_bytes(re.sub(rb"(?m)^\s*!say .*$", b"", source))
        savemat(folder / "inputs.mat", {k: np.asarray(v, float) for k, v in inputs.items()}, oned_as="column")
        command = ["octave-cli", "--norc", "--no-history", Path(__file__).with_suffix(".m")]
        subprocess.run(command, cwd=folder, stdout=subprocess.DEVNULL, check=True)
        found = loadmat(folder / "outputs.mat")
    return WarmFits(*(found[name].squeeze() for name in WarmFits._fields))
