from .choice_problem import ChoiceProblem as ChoiceProblem
from .gmm.inference import ChiSquareTest as ChiSquareTest
from .gmm.inference import OneStep as OneStep
from .gmm.inference import j_test as j_test
from .gmm.inference import one_step as one_step
from .problem import AbstractProblem as AbstractProblem
