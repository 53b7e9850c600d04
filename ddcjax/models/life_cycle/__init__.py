"""The life-cycle model of Gourinchas and Parker (2002), in the version of Jørgensen (2021)."""

from ddcjax.models.life_cycle.economy import AGES, CALIBRATION
from ddcjax.models.life_cycle.estimates import fit, problem
from ddcjax.models.life_cycle.model import LifeCycle

__all__ = ["AGES", "CALIBRATION", "LifeCycle", "fit", "problem"]
