"""Two normal shocks and one location, whose Kullback-Leibler bounds have closed forms.

Moving the shocks' means to m costs |m|²/2 at least. So with E[u + theta] = data, the least divergence is
(data₀ − data₁)²/4, and theta lies within √(delta − that) of the mean of the data.
"""

import numpy as np

import ddcjax as dj

OPTIONS = {"divergence": "kl", "draws": 4096}
DEVIATION = 0.1


def model(data=(0.3, 0.3), **more):
    arguments = {"start": {"theta": 0.0}, "covariance": DEVIATION**2 * np.eye(2)} | more
    return dj.MomentModel(dj.shocks.Normal(2), equalities=(lambda u, p: u + p["theta"], data), **arguments)


def theta(u, p):
    return p["theta"]
