from .local import Sensitivity as Sensitivity
from .sweeps import Sweep as Sweep
from .breakdown_frontier import Breakdown as Breakdown
from .intervals import IntervalBounds as IntervalBounds
