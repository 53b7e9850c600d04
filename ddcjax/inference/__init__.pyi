from .bootstrap_result import Bootstrap as Bootstrap
from .bootstrapping import bootstrap as bootstrap
