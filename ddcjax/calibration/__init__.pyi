from .local import Sensitivity as Sensitivity
from .sweeps import Sweep as Sweep
