"""The BFGS update of a Hessian."""

import numpy as np
from jaxtyping import Float

Hessians = Float[np.ndarray, "*batch size size"]
Vectors = Float[np.ndarray, "*batch size"]


@np.errstate(all="ignore")
def bfgs_update(hessian: Hessians, step: Vectors, change: Vectors, damping: float = 0.2) -> Hessians:
    """B + yy′/s′y − Bss′B/s′Bs, which takes the step s to the change y in the gradient; B if that is undefined.

    Powell's damping first moves y towards Bs until s′y ≥ `damping` s′Bs, which keeps B positive definite.
    """
    image = (hessian @ step[..., None])[..., 0]
    old, new = np.vecdot(step, image)[..., None], np.vecdot(step, change)[..., None]
    share = np.where(new < damping * old, (1 - damping) * old / (old - new), 1)
    change, new = share * change + (1 - share) * image, np.maximum(new, damping * old)
    updated = hessian + change[..., None] * (change / new)[..., None, :]
    updated -= image[..., None] * (image / old)[..., None, :]
    defined = (old > 0)[..., None] & np.isfinite(updated).all(axis=(-2, -1), keepdims=True)
    return np.where(defined, updated, hessian)
