"""Entry and exit among rivals: the game of Aguirregabiria and Mira (2007).

A firm that is "in" earns FC[i] + RS * size - RN * log(1 + rivals that are in), less EC if it was out last period.
One that is "out" earns nothing. Dearing and Blevins (2025) fit the game to three chains of wholesale clubs.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import ddcjax as dj

ACTIONS = ("out", "in")
CLUBS = ("Sam's Club", "Costco", "BJ's")

# Aguirregabiria and Mira's five firms. Their experiments vary RN and EC.
TRUTH = {"FC": np.array([-1.9, -1.8, -1.7, -1.6, -1.5]), "RS": 1.0, "RN": 1.0, "EC": 1.0}
FIXED = {"beta": 0.95}


def payoff(i: int, s: dict[str, Array], a: Array, p: dict[str, Any]) -> Array:
    """FC is one number for each firm, or one for them all."""
    fixed = p["FC"][i] if jnp.ndim(p["FC"]) else p["FC"]
    competition = p["RN"] * jnp.log1p(a.sum() - a[i])
    return a[i] * (fixed + p["RS"] * s["size"] - competition - p["EC"] * (1 - s["last"][i]))


def size_chain(levels: int = 5) -> dj.Markov:
    """Market size 1, 2, ..., which moves to each neighbour with probability 0.2."""
    moves = 0.2 * (np.eye(levels, k=1) + np.eye(levels, k=-1))
    return dj.Markov(np.arange(1, levels + 1), moves + np.diag(1 - moves.sum(axis=1)))


def game(
    players: int | Sequence[str] = 5, size: dj.Markov | None = None, *, symmetric: bool = False
) -> dj.Game:
    states = {"size": size_chain() if size is None else size, "last": dj.LastActions()}
    return dj.Game(payoff, players, ACTIONS, states, symmetric=symmetric)


def start(players: int = 5) -> dict[str, Any]:
    """Plain starting values."""
    return {"FC": np.zeros(players), "RS": 0.0, "RN": 0.0, "EC": 1.0}


def clubs(folder: str | Path) -> tuple[dj.Game, dj.Panel]:
    """The game and the panel of the wholesale clubs, from `clubstore_county.csv` and `ptrans.txt` in this folder."""
    counts = np.loadtxt(dj.data.read_text(Path(folder) / "ptrans.txt").splitlines()[1:], ndmin=2)
    size = dj.Markov(counts[:, 0], counts[:, 1:] / counts[:, 1:].sum(axis=1, keepdims=True))
    panel = dj.read_panel(
        Path(folder) / "clubstore_county.csv",
        unit="market",
        period="year",
        state={"size": "pop", "last": ["lactive1", "lactive2", "lactive3"]},
        choice=["active1", "active2", "active3"],
    )
    return game(CLUBS, size), panel
