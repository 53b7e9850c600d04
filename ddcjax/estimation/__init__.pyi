from .choice_problem import ChoiceProblem as ChoiceProblem
from .problem import AbstractProblem as AbstractProblem
