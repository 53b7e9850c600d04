"""Games: the wholesale clubs beside the authors' code under Octave, and a game of ten firms."""

import subprocess
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import loadmat, savemat

import ddcjax as dj
from bench.measure import in_fresh_process, warm_seconds
from ddcjax.models import dynamic_entry

REPLICATES = 2000


def authors_fit(checkout, folder, game, scratch):
    """Their estimates and seconds. NPL starts from the observed frequencies, a little smoothed."""
    rows, size = pd.read_csv(folder / "clubstore_county.csv"), np.loadtxt(folder / "ptrans.txt", skiprows=1)
    active, lagged = (
        rows[[f"{name}{firm}" for firm in (1, 2, 3)]].to_numpy() for name in ("active", "lactive")
    )
    state = 8 * (rows["pop"].to_numpy() - 1) + lagged @ [4, 2, 1]
    visits, *entered = (np.bincount(state, each, game.n_states) for each in (None, *active.T))
    inputs = {
        "active": active,
        "lagged": lagged,
        "size_now": rows["pop"],
        "sizes": size[:, 0],
        "moves": size[:, 1:] / size[:, 1:].sum(axis=1, keepdims=True),
        "start": ((np.array(entered) + 0.5) / (visits + 1)).T,
    }
    savemat(
        file := scratch / "clubs.mat", {k: np.asarray(v, float) for k, v in inputs.items()}, oned_as="column"
    )
    script = Path(__file__).with_name("peer_clubs.m")
    command = ["octave-cli", "--norc", "--no-history", script, checkout / "application", file]
    subprocess.run(command, cwd=scratch, stdout=subprocess.DEVNULL, check=True)
    found = loadmat(file)
    return found["estimates"].ravel(), found["seconds"].item()


def test_a_bootstrap_of_the_clubs(figure, clubs_path, public_data, tmp_path):
    game, panel = dynamic_entry.clubs(public_data / "club-stores")
    theirs, peer = authors_fit(clubs_path, public_data / "club-stores", game, tmp_path)
    fit = dj.estimate(dj.NFXP(game, panel), dynamic_entry.start(3), dynamic_entry.FIXED)
    np.testing.assert_allclose(
        np.hstack([fit.params[name] for name in ("FC", "RS", "RN", "EC")]), theirs, atol=1e-3
    )
    taken, draws = warm_seconds(lambda: dj.bootstrap(fit, replicates=REPLICATES))
    assert draws.converged.all()
    figure("clubs: NPL and EPL by Dearing and Blevins, from one start", peer, "s")
    figure("clubs: a bootstrap replicate", 1e3 * taken / REPLICATES, "ms")
    figure("clubs: speed over their fit", peer * REPLICATES / taken, "x", at_least=200)


def ten_firms():
    game, truth = dynamic_entry.game(10), dynamic_entry.TRUTH | {"FC": np.linspace(-1.9, -1.0, 10)}
    start = time.perf_counter()
    panel = dj.simulate(game, truth | dynamic_entry.FIXED, units=1000, periods=10, initial=0)
    middle = time.perf_counter()
    fit = dj.estimate(dj.EPL(game, panel), dynamic_entry.start(10), dynamic_entry.FIXED)
    assert game.n_states == 5120
    for name, error in fit.standard_errors().items():
        assert np.all(np.abs(fit.params[name] - truth[name]) < 4 * error)
    return middle - start, time.perf_counter() - middle


def test_ten_firms(figure):
    (solving, estimating), _, peak = in_fresh_process("bench.test_games", "ten_firms")
    figure("ten firms, 5,120 states: solving and simulating, with compilation", solving, "s")
    figure("ten firms: EPL from zeros, with compilation", estimating, "s")
    figure("ten firms: peak memory", peak, "GB", at_most=4)
