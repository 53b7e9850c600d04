"""Rust's (1987) Table IX: the linear cost with 90 states, for a patient and a myopic manager."""

from ddcjax.models import bus
from experiments.common import compare

COLUMNS = ("RC", "MC", "log-likelihood of the choices", "standard error of RC", "standard error of MC")
# Recomputed from Rust's data to more digits than he prints.
TABLE = {
    ((4,), 0.9999): (10.074942, 2.293093, -163.584284, 1.581529, 0.638278),
    ((4,), 0.0): (7.635783, 71.513313, -165.458522, 0.719688, 13.777894),
    ((1, 2, 3, 4), 0.9999): (9.755751, 2.627632, -300.250288, 1.226545, 0.617325),
    ((1, 2, 3, 4), 0.0): (7.305572, 70.277059, -306.641085, 0.506692, 10.750033),
}
OTHER_COSTS = {"square_root": -163.390005, "quadratic": -163.402264, "hyperbolic": -165.114275}


def main():
    for (groups, beta), recomputed in TABLE.items():
        fit = bus.fit(groups, "rust", beta=beta)
        ours = (*fit.params.values(), fit.log_likelihood, *fit.standard_errors("opg").values())
        title = f"Groups {', '.join(map(str, groups))}, beta = {beta:g}"
        compare(title, zip(COLUMNS, recomputed, ours, strict=True), against="recomputed")
    compare(
        "The log-likelihood of group 4 under each cost function, at beta = 0.9999",
        [(cost, OTHER_COSTS[cost], bus.fit([4], "rust", cost=cost).log_likelihood) for cost in OTHER_COSTS],
        against="recomputed",
        why="An independent NumPy program recomputed these from Rust's data, to more digits than he prints.",
    )
