"""Table 5 of Jørgensen (2021): the option value of migration in Oswald (2019), from five matrices."""

from ddcjax.calibration import sensitivity_from_matrices
from experiments.common import compare, data_folder, save_figure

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
# The first column of Table S3.
TO_RISK_AVERSION = (
    *(114.817, -1050.357, -36.763, 0.165, -1.174, -85.165, 1554.699, -0.936, 37.091, 0.057),
    *(62.353, -127.703, -29.806, -237.423, 56.868, -4.929, 214.474, -2.024, 281.108),
)


def main():
    if data_folder() is None:
        print("Not run: set DDCJAX_DATA to a folder that holds Oswald's matrices, in oswald/.")
        return
    files = [data_folder() / "oswald" / f"thomas_{name}.txt" for name in "GDWAB"]
    local = sensitivity_from_matrices(*files, params=ESTIMATES, fixed=FIXED, targets={"option value": 19.2})
    table = local.table()
    compare("Table 5: elasticities of the option value", zip(FIXED, TABLE_5, table.iloc[-1], strict=True))
    estimates = table["risk_aversion"].iloc[:-1]
    compare(
        "Table S3: elasticities of the estimates in risk aversion",
        zip(estimates.index, TO_RISK_AVERSION, estimates, strict=True),
    )
    figure = local.plot()
    figure.set_figwidth(11)
    save_figure(figure, "jorgensen_migration")
