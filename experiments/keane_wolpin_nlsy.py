"""A reduced model of schooling and work, with wages and two types, on the NLSY sample of Keane and Wolpin (1997)."""

import numpy as np
import pandas as pd

import ddcjax as dj
from ddcjax.models import keane_wolpin
from experiments.common import data_folder, save_figure, say, show

BETAS, SUBSIDY = np.array([0.85, 0.9, 0.95]), 2.0


def main():
    if data_folder() is None:
        print("Set DDCJAX_DATA to a folder that holds keane-wolpin/kw_97_data.csv.")
        return
    say(
        "This is not their model, so nothing is compared. It has one occupation, school and home, over 20 years "
        "from age 16. Log wages are linear in schooling and quadratic in experience, and are measured with error. Two "
        "types differ in skill and in their taste for school. Money is in thousands of dollars."
    )
    panel = keane_wolpin.nlsy(data_folder() / "keane-wolpin" / "kw_97_data.csv")
    mixture = dj.Mixture(keane_wolpin.reduced_model(draws=256), panel, ["skill", "school"], starts=1)
    fit = dj.estimate(mixture, keane_wolpin.REDUCED_START, {"beta": 0.9})
    show("Estimates at beta = 0.9", fit.to_frame())
    years = keane_wolpin.subsidy(SUBSIDY).total("school", change=True)
    swept = dj.sweep(fit, {"beta": BETAS}, {"years": years})
    table = {
        "years of school": swept.value["years"],
        "standard error": swept.standard_error["years"],
        "derivative in beta": swept.derivative["years"]["beta"],
        "log-likelihood": -swept.criterion,
    }
    title = f"The effect of ${1000 * SUBSIDY:,.0f} a year for college, with the model estimated again at each beta"
    show(title, pd.DataFrame(table, pd.Index(BETAS, name="beta")))
    save_figure(swept.plot(), "keane_wolpin_nlsy")
