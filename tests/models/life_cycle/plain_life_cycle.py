"""The life-cycle model in plain NumPy, with unrounded linear interpolation and simulated households."""

import numpy as np
from numpy.polynomial.polynomial import polyval

AGES = np.arange(26, 66)
INCOME = np.exp(polyval(AGES, [6.8013936, 0.3264338, -0.0148947, 0.000363424, -4.411685e-6, 2.056916e-8]))
FAMILY = np.exp(polyval(AGES, [0, 0.13964975, -0.0047742190, 8.5155210e-5, -7.9110880e-7, 2.9789550e-9]))
UNIT_GROWTH = (INCOME * FAMILY)[1:] / (INCOME * FAMILY)[:-1]


def interpolate(rule, resources):
    x, y = rule
    beyond = y[-1] + (resources - x[-1]) * (y[-1] - y[-2]) / (x[-1] - x[-2])
    return np.where(resources > x[-1], beyond, np.interp(resources, x, y))


def rules(p, points=300, limit=0.0):
    assets = [limit]
    for i in range(1, points):
        assets.append(assets[-1] + (15 - assets[-1]) / (points - i) ** 1.1)
    assets, gross, rho = np.array(assets), 1 + p["interest_rate"], p["risk_aversion"]
    nodes, weights = np.polynomial.hermite.hermgauss(5)
    nodes, weights = nodes * np.sqrt(2), weights / np.sqrt(np.pi)
    permanent, transitory = (
        np.exp(p[sd] * nodes - p[sd] ** 2 / 2) for sd in ("permanent_sd", "transitory_sd")
    )
    incomes = [(0, p["zero_income"]), *zip(transitory, weights * (1 - p["zero_income"]), strict=True)]

    def rule(consumption):
        return np.append(limit, assets + consumption), np.append(0, consumption)

    retired = p["retirement_intercept"] + p["retirement_slope"] * gross * (assets - limit)
    found = [rule((p["beta"] * gross) ** (-1 / rho) * retired)]
    for growth in UNIT_GROWTH[::-1]:
        expected = sum(
            weight * chance * (k * np.maximum(interpolate(found[0], gross * assets / k + u), 1e-6)) ** -rho
            for k, weight in zip(growth * permanent, weights, strict=True)
            for u, chance in incomes
        )
        found.insert(0, rule((p["beta"] * gross * expected) ** (-1 / rho)))
    return found


def simulate(p, households, limit=0.0):
    """By age, the mean and its standard error: of log consumption given income, and of wealth."""
    rng, found = np.random.default_rng(0), []
    wealth = p["initial_wealth"] * rng.lognormal(0, p["initial_wealth_sd"], households)
    shocks, assets = np.ones(households), None
    for year, rule in enumerate(rules(p, limit=limit)):
        permanent = rng.lognormal(0, p["permanent_sd"], households)
        income = rng.lognormal(0, p["transitory_sd"], households) * (
            rng.random(households) >= p["zero_income"]
        )
        if year:
            wealth = (1 + p["interest_rate"]) * assets / (UNIT_GROWTH[year - 1] * permanent)
        shocks *= permanent
        consumption = interpolate(rule, wealth + income)
        assets, level = wealth + income - consumption, shocks * INCOME[year] / 1000
        samples = np.log((consumption * level)[income > 0]), assets * level
        found.append([(each.mean(), each.std() / np.sqrt(len(each))) for each in samples])
    return np.transpose(found, (1, 2, 0))
