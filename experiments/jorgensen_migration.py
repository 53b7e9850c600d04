"""Tables 5 and S3 of Jørgensen (2021): the option value of migration in Oswald (2019), from five matrices."""

import numpy as np

from ddcjax.calibration import sensitivity_from_matrices
from experiments.common import compare, data_folder, save_figure, say, show

# Table S2, in the order of the matrices' columns.
ESTIMATES = {
    "owner_premium": [-0.009, 0.003],
    "consumption_scale": 0.217,
    "continuation": 4.364,
    "moving_cost": [3.165, 0.017, 0.0013, 0.217, 0.147],
    "high_type": 0.697,
    "amenity": [0.044, 0.112, 0.168, 0.090, 0.122, 0.137, 0.063, 0.198, 0.124],
}
FIXED = {
    "risk_aversion": 1.43,
    "beta": 0.96,
    "persistence": 0.96,
    "income_sd": 0.118,
    "moving_fee": 0.06,
    "deposit": 0.2,
    "interest": 0.04,
    "mortgage": 0.055,
}
TABLE_5 = (1.349, -0.127, -0.524, -0.026, 0.005, -0.053, -0.002, 0.002)
TABLE_S3 = (
    (114.817, -86.300, -189.804, -3.443, 1.378, -1.868, -0.179, -0.190),
    (-1050.357, 209.728, 2772.968, -2.366, -5.134, 37.807, 1.255, 1.537),
    (-36.763, 10.532, 232.386, -2.831, -5.039, -1.397, -0.023, 0.069),
    (0.165, 0.162, -0.047, -0.003, -0.023, -0.006, -0.001, 0.000),
    (-1.174, -0.019, 2.211, 0.010, 0.013, 0.023, 0.001, -0.000),
    (-85.165, -32.862, 547.621, -1.296, -7.673, 0.002, -0.122, -0.028),
    (1554.699, 201.729, -3620.681, -21.701, 18.066, -10.432, -0.093, -2.910),
    (-0.936, 3.430, 20.203, 0.129, 0.015, 0.016, 0.008, 0.005),
    (37.091, -3.228, -17.754, -0.277, -0.088, -0.977, -0.058, 0.033),
    (0.057, -0.003, -0.057, -0.000, -0.003, -0.002, -0.000, 0.000),
    (62.353, -0.490, -75.947, 0.373, 2.561, -1.728, 0.008, -0.134),
    (-127.703, 11.875, 437.474, -1.113, -5.718, 2.360, 0.088, 0.019),
    (-29.806, 3.227, -9.579, 0.042, -0.107, 0.731, 0.024, -0.032),
    (-237.423, 6.282, -21.925, 3.446, 2.524, 8.880, 0.379, -2.884),
    (56.868, 0.880, -54.668, 0.416, 0.827, -0.892, -0.024, 0.050),
    (-4.929, 0.411, 12.863, -0.049, -0.035, 0.074, -0.004, 0.002),
    (214.474, 18.102, -1198.287, -2.251, 12.797, -4.375, 0.642, 0.463),
    (-2.024, 0.576, 20.273, 0.215, 0.228, 0.203, -0.008, 0.019),
    (281.108, 131.541, -2120.151, 37.155, -1.200, 12.639, 0.665, -0.504),
)


def main():
    if data_folder() is None:
        print("Not run: set DDCJAX_DATA to a folder that holds Oswald's matrices, in oswald/.")
        return
    files = [data_folder() / "oswald" / f"thomas_{name}.txt" for name in "GDWAB"]
    local = sensitivity_from_matrices(*files, params=ESTIMATES, fixed=FIXED, targets={"option value": 19.2})
    table = local.table()
    rows = zip(FIXED, TABLE_5, table.iloc[-1], strict=True)
    compare(
        "Table 5: elasticities of the option value",
        rows,
        against="published",
        why="The paper rounds to 0.001.",
    )
    ours = table.iloc[:-1]
    gaps = (ours - np.array(TABLE_S3)).abs()
    show("Table S3: elasticities of the estimates", ours.round(3))
    show("Table S3: the largest difference from the published column", gaps.max().to_frame("difference"))
    say(
        f"Of the {gaps.size} entries, {(gaps <= 0.0005).to_numpy().sum()} agree to the three decimals printed."
    )
    figure = local.plot()
    figure.set_figwidth(11)
    save_figure(figure, "jorgensen_migration")
