"""Estimate structural models on JAX and measure how much of a result is assumption.

The public names are listed in ``__init__.pyi`` and load on first use.
"""

import lazy_loader

from ddcjax._collector import collector_paused
from ddcjax._precision import use_double_precision

__version__ = "0.1.0"
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = collector_paused()(_load)

use_double_precision()
