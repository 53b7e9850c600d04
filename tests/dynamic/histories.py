"""Panels simulated in plain NumPy from given transition matrices."""

import warnings

import numpy as np
import pandas as pd

import ddcjax as dj

ACTIONS = ("keep", "replace")


def climbing(size, steps):
    return sum(
        chance * np.eye(size)[np.minimum(np.arange(size) + k, size - 1)] for k, chance in enumerate(steps)
    )


def renewal(size=20, steps=(0.4, 0.6), certain=False):
    wear = climbing(size, steps)
    return np.array([wear, (np.eye(size) if certain else wear)[[0] * size]])


def simulated(matrices, chances=None, units=80, periods=40, seed=0, first=0):
    """By default the second action grows likelier with the state. `chances` may have a row for each unit."""
    rng, size = np.random.default_rng(seed), matrices.shape[-1]
    if chances is None:
        second = 1 / (1 + np.exp(5 - 8 * np.arange(size) / size))
        chances = np.c_[1 - second, second]
    chances = np.broadcast_to(chances, (units, *chances.shape[-2:]))

    def draw(rows):
        return (rng.random((units, 1)) > rows.cumsum(axis=1)[:, :-1]).sum(axis=1)

    state, states, choices = np.broadcast_to(first, units), [], []
    for period in range(periods):
        states.append(state)
        choices.append(draw(chances[np.arange(units), state]))
        state = draw((matrices[period] if matrices.ndim == 4 else matrices)[choices[-1], state])
    unit, period = np.divmod(np.arange(units * periods), periods)
    columns = {"state": np.ravel(states, "F"), "choice": np.ravel(choices, "F")}
    return pd.DataFrame({"unit": unit, "period": period} | columns)


def mistimed(frame, lag):
    return frame.assign(choice=frame.groupby("unit").choice.shift(lag, fill_value=0))


def odometer(frame):
    """The state as a total that no replacement resets."""
    before = frame.groupby("unit").shift(1, fill_value=0)
    return frame.assign(state=(frame.state - before.state * (1 - before.choice)).groupby(frame.unit).cumsum())


def panel_of(frame):
    return dj.Panel(**frame)


def said(function, *arguments, **options):
    """The contradictions that a call reports, as warnings or in an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            function(*arguments, **options)
        except dj.InputError as error:
            return str(error)
    return " ".join(str(each.message) for each in caught if "contradict" in str(each.message))
