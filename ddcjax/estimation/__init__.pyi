from .choice_problem import ChoiceProblem as ChoiceProblem
from .gmm_inference import ChiSquareTest as ChiSquareTest
from .gmm_inference import OneStep as OneStep
from .gmm_inference import j_test as j_test
from .gmm_inference import one_step as one_step
from .problem import AbstractProblem as AbstractProblem
