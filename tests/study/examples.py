"""Small studies, and a simulated panel of machines with three actions and two state variables."""

import numpy as np
import pandas as pd
from scipy.special import softmax

SMALL_DATA = """id,year,age,region,act
1,2001,0,north,keep
1,2002,1,north,keep
1,2003,2,south,renew
1,2004,0,south,keep
1,2005,0,north,renew
1,2006,0,north,keep
2,2001,1,south,keep
2,2002,2,south,keep
2,2003,2,north,keep
2,2004,2,north,renew
2,2005,0,south,keep
2,2006,1,south,renew
2,2007,0,south,keep
"""

SMALL = """\
[data]
file = "panel.csv"
unit = "id"
period = "year"
choice = "act"

[states.age]
size = 3

[actions]
keep = "-cost * age"
renew = "-price"

[transitions]
method = "frequency"
reset = "renew"

[parameters]
cost = 0.5
price = 1.0

[fixed]
beta = 0.9
"""

# The estimate is 2 * shift and the target "square" 4 * shift ** 2. It compiles in a moment.
PARABOLA_CODE = """\
import ddcjax as dj


def model(panel, slope=2.0):
    return dj.Problem(lambda p: (p["theta"] - slope * p["shift"]) ** 2)


def square(p):
    return p["theta"] ** 2
"""

PARABOLA = """\
[model]
file = "parabola.py"

[parameters]
theta = 0.0

[fixed]
shift = 1.5

[targets.square]
python = "square"

[analyses.sweep]
grid.shift = { from = 1, to = 2, points = 21 }
"""

BUS_PANEL = """\
[data]
unit = "bus"
period = "month"
choice = "replace"

[states.mileage]
column = "state"
size = 90

[actions]
keep = "-0.001 * MC * (mileage + 1)"
replace = "-RC"

[transitions]
method = "increments"
reset = "replace"
step_after_reset = false
reset_from = -1

[parameters]
RC = 5.0
MC = 1.0

[fixed]
beta = 0.9999
"""


def write_study(folder, text=SMALL, *changes):
    """Write a study and the files that the examples name. `changes` are pairs of old and new text."""
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    (folder / "panel.csv").write_text(SMALL_DATA)
    (folder / "parabola.py").write_text(PARABOLA_CODE)
    (folder / "study.toml").write_text(text, encoding="utf-8")
    return folder / "study.toml"


WEAR, BUSY = np.divmod(np.arange(10), 2)


def machine_values(theta, transitions, beta=0.9):
    """The value of running, repairing and replacing in each state, by value iteration."""
    cost, strain, repair, price = theta
    utility = np.column_stack([-(cost + strain * BUSY) * WEAR, -repair + 0 * WEAR, -price + 0 * WEAR])
    utility[WEAR == 0, 1] = -np.inf
    value = np.zeros(10)
    for _ in range(250):
        values = utility + beta * (transitions @ value).T
        value = np.logaddexp.reduce(values, axis=1)
    return values


def machines(theta, units=400, periods=25):
    """A panel in which wear rises in use, falls by one on repair and is zero after replacement."""
    rng, stay = np.random.default_rng(0), np.eye(5)
    wear = [0.4 * stay + 0.6 * stay[[1, 2, 3, 4, 4]], stay[[0, 0, 1, 2, 3]], stay[[0] * 5]]
    transitions = np.array([np.kron(each, [[0.8, 0.2], [0.3, 0.7]]) for each in wear])
    chances = softmax(machine_values(theta, transitions), axis=1)

    def draw(rows):
        return (rng.uniform(size=(units, 1)) > rows.cumsum(axis=1)[:, :-1]).sum(axis=1)

    state, frames = rng.integers(10, size=units), []
    for period in range(periods):
        choice = draw(chances[state])
        columns = {"unit": range(units), "period": period, "wear": WEAR[state], "busy": BUSY[state]}
        frames.append(pd.DataFrame(columns | {"choice": choice}))
        state = draw(transitions[choice, state])
    return pd.concat(frames).sort_values(["unit", "period"], ignore_index=True)
