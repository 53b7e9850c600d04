from .choice_problem import ChoiceProblem as ChoiceProblem
from .generalising import OneStep as OneStep
from .generalising import one_step as one_step
from .gmm.inference import ChiSquareTest as ChiSquareTest
from .gmm.inference import j_test as j_test
from .problem import AbstractProblem as AbstractProblem
