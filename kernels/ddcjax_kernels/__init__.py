"""Arrays in, arrays out."""

from ddcjax_kernels.choice import Choice, logit

__all__ = ["Choice", "logit"]
