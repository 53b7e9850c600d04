"""Feasible points away from an ascent's own path: further starts, and the neighbours of an optimum."""

import numpy as np

from ddcjax.distribution.dynamic.ascent import Stage, maximise_target, move_to
from ddcjax.distribution.dynamic.subspace import Feasible, SearchSpace, find_basis, subspace_model

_HALVINGS = 6


def random_start(
    origin: Feasible, delta: float, space: SearchSpace, generator: np.random.Generator
) -> Feasible | None:
    """A point in a random direction, of the parameters and of the tilt, that uses up to about half of `delta`."""
    system, tilts = origin.system, space.tilts
    tilts = generator.normal(size=(len(system.required), 1)) if tilts is None else tilts
    if not (basis := find_basis(origin, 1, space._replace(tilts=tilts), None, delta)).size:
        return None
    weights = generator.normal(size=basis.shape[1])
    step, here = basis @ weights / np.linalg.norm(weights) / 4, origin
    for _ in range(_HALVINGS + 4):
        found = system.restore(here.point.position + here.slopes.follow(step), here.slopes)
        if (
            found is None
            or found.divergence > 0.9 * delta
            or not space.holds(system.split(found.position)[0])
        ):
            step = step / 2
        else:
            here = Feasible(system, found, system.linearise(found))
            if found.divergence > delta / 2:
                break
    return None if here is origin else here


def near_optima(best: Feasible, delta: float, sign: int, tie: float, space: SearchSpace) -> list[Feasible]:
    """The bounds with the parameters held, on each side of `best` in each one, as far off as loses about `tie`.

    These trace the edge of the near-optimal set of Christensen and Connault (2023, section 6.2).
    """
    system, found = best.system, list[Feasible]()
    if not space.moving.any() or not (basis := find_basis(best, sign, space, None, delta)).size:
        return found
    model = subspace_model(best, sign, space, basis, True)
    # To second order, a step u that keeps the divergence loses u′(price D″ − T″)u / 2.
    across = np.linalg.svd(model.gradients[:1])[2][1:].T
    spread = (
        across
        @ np.linalg.pinv(across.T @ (best.price * model.hessians[0] - model.hessians[1]) @ across)
        @ across.T
    )
    moves = basis[: system.n_params] @ spread @ basis[: system.n_params].T
    held, params = space._replace(moving=np.zeros_like(space.moving)), system.split(best.point.position)[0]
    for index in np.flatnonzero(np.diag(moves) > 0):
        for direction in (-1, 1):
            step = direction * moves[index] * np.sqrt(1.8 * tie / moves[index, index])
            for _ in range(_HALVINGS):
                start = move_to(best, params + step) if space.holds(params + step) else None
                start = None if start is None else _within(start, delta)
                end = (
                    None
                    if start is None
                    else maximise_target([Stage(start)], delta, sign, best.point.value, held)
                )
                if end is not None and sign * (best.point.value - end.point.value) <= tie:
                    found.append(end)
                    break
                step = step / 2
    return found


def _within(start: Feasible, delta: float) -> Feasible | None:
    """Ease the tilt until the divergence is a little under `delta`."""
    system, point, slopes = start[:3]
    if point.divergence < 0.999 * delta:
        return start
    along = np.zeros(len(point.position))
    system.split(along)[1][:] = system.best_tilts(point, slopes)[0]
    found = system.restore(point.position, slopes, 0.999 * delta, along)
    return None if found is None else Feasible(system, found, system.linearise(found))
