"""Choice probabilities, surpluses and shape moments under a tilted distribution of the shocks.

A *choice* is one state of the baseline or of the counterfactual. Its *gaps* are the values of its other
actions less that of a reference action. The *features* of a shock are, in order: whether each other action
is best, each choice's surplus max(gap + shock), and the shape terms (one, the shocks and their products).
Multipliers y on the features g give the density ratio φ*′(y′g), the least costly way to move their means.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ddcjax.distribution.divergences import Divergence, Power
from ddcjax.distribution.dynamic.lines import Lines
from ddcjax.distribution.dynamic.shape import Shape
from ddcjax.runtime.compilation.compiling import compiled
from ddcjax.runtime.parallel.devices import power_of_two, room

#: The most lines on which a Jacobian is taken.
FEW_LINES = 512
# Far enough that an unavailable action is best nowhere on any line.
_NEVER = -1e6
# The number of floats in one block of a Jacobian's tangents.
_BLOCK = 4_000_000
# A block of lines has a table this many times the size that suits a device's loops.
_TABLES = 4
# Edges are ordered to one part in this many, which leaves an integer room for a million positions.
_FINEST = 2.0**36
# The width over which a steep power's density ratio is rounded off as it reaches zero.
_ROUNDING = 0.05


class Integrand(eqx.Module):
    """All that the integrals depend on, other than the gaps and the multipliers."""

    lines: Lines
    shape: Shape
    divergence: Divergence
    others: Int[Array, "choices others"]
    available: Bool[Array, "choices actions"]

    @property
    def numbers_per_line(self) -> int:
        """The size of the table of shape terms at a line's points."""
        lines, panels = self.lines, len(self.shape.group) * self.others.size + len(self.lines.edges)
        return panels * lines.order * len(lines.level.nodes) * len(self.shape.average)

    @property
    def is_large(self) -> bool:
        return self.lines.count > FEW_LINES

    def thinned(self) -> "Integrand":
        """The same on few enough lines for a Jacobian."""
        return self.on(self.lines.first(FEW_LINES)) if self.is_large else self

    def on(self, lines: Lines) -> "Integrand":
        return dataclasses.replace(self, lines=lines)

    def summed(self, function: Callable[["Integrand"], Any], numbers: int) -> Any:
        """The sum of `function` over blocks of lines whose table has about this many numbers."""
        return self.lines.summed(
            lambda lines: function(self.on(lines)), max(1, numbers // self.numbers_per_line)
        )

    def spread(self, entries: Float[Array, " gaps"]) -> Float[Array, "choices actions"]:
        """One entry per gap, laid out by action with zero for the reference."""
        position = self.others[..., None] == jnp.arange(self.available.shape[1])
        return jnp.sum(entries.reshape(self.others.shape)[..., None] * position, axis=1)

    def tilt(self, index: Float[Array, "..."]) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The density ratio at an index y′g, and φ of that ratio."""
        divergence = self.divergence
        if isinstance(divergence, Power) and divergence.power > 2:
            # The exact ratio meets zero vertically, which defeats Newton's method. Any ratio is feasible.
            scaled = jnp.maximum((1 + (divergence.power - 1) * index) / _ROUNDING, -500)
            ratio = (_ROUNDING * jax.nn.softplus(scaled)) ** (1 / (divergence.power - 1))
            return ratio, divergence.phi(ratio)
        conjugate = divergence(index)
        return conjugate.ratio, conjugate.ratio * index - conjugate.value


class _Panels(NamedTuple):
    edges: Float[Array, "lines edges"]
    #: On each panel the index y′g is linear in the shape terms.
    coefficients: Float[Array, "lines panels terms"]
    #: The edge at which each choice moves on to its next action.
    switches: Int[Array, "lines group choices others"]


def _ranked(
    integrand: Integrand,
) -> tuple[Int[Array, "group actions"], Float[Array, "group actions actions"]]:
    """For each symmetry, the actions in the order in which a line meets them, and their shocks."""
    group = integrand.shape.group
    order = jnp.argsort(group @ integrand.lines.direction, axis=1)
    return order, jnp.take_along_axis(group, order[..., None], axis=1)


def _thresholds(intercepts: Array, slopes: Array) -> Array:
    """Where the best of some linear functions, in order of slope, first has at least each rank."""
    count = slopes.shape[-1]

    def crossing(low: int, high: int) -> Array:
        return (intercepts[..., low] - intercepts[..., high]) / (slopes[..., high] - slopes[..., low])

    def overtakes(high: int, rank: int) -> Array:
        return jnp.max(jnp.stack([crossing(low, high) for low in range(rank)]), axis=0)

    ranks = [jnp.stack([overtakes(high, rank) for high in range(rank, count)]) for rank in range(1, count)]
    return jnp.stack([jnp.min(each, axis=0) for each in ranks], axis=-1)


def _order(keys: Int[Array, "lines edges"]) -> Int[Array, "lines edges"]:
    """`argsort`, with each position in the low bits of its key. XLA sorts one array several times faster than two."""
    bits = keys.shape[1].bit_length()
    return jax.lax.sort((keys << bits) + jnp.arange(keys.shape[1]), is_stable=False) & ((1 << bits) - 1)


def _cut(integrand: Integrand, gaps: Array, multipliers: Array) -> _Panels:
    lines, (choices, actions) = integrand.lines, integrand.available.shape
    on_choice, on_surplus, on_shape = jnp.split(multipliers, [gaps.size, gaps.size + choices])
    order, shocks = _ranked(integrand)
    values = integrand.spread(gaps)

    reachable = jnp.where(integrand.available, values, _NEVER)[:, order].swapaxes(0, 1)
    intercepts = reachable + jnp.einsum("gab,lb->lga", shocks, lines.origins)[:, :, None]
    thresholds = _thresholds(intercepts, (shocks @ lines.direction)[:, None])
    flat = jnp.clip(thresholds, lines.edges[0], lines.edges[-1]).reshape(len(thresholds), -1)
    edges = jnp.concatenate([flat, jnp.tile(lines.edges, (len(flat), 1))], axis=1)
    sorting = _order(jnp.round(edges * _FINEST).astype(int))

    constant = (integrand.spread(on_choice) + on_surplus[:, None] * values)[:, order].swapaxes(0, 1)
    by_rank = jnp.concatenate([constant[..., None], on_surplus[:, None, None] * shocks[:, None]], axis=-1)
    by_rank /= len(order)
    jumps = jnp.pad(jnp.diff(by_rank, axis=2).reshape(-1, 1 + actions), ((0, lines.edges.size), (0, 0)))
    linear = by_rank[:, :, 0].sum((0, 1)) + jnp.cumsum(jumps[sorting[:, :-1]], axis=1)
    coefficients = jnp.pad(linear, ((0, 0), (0, 0), (0, on_shape.size - 1 - actions)))
    return _Panels(
        jnp.take_along_axis(edges, sorting, axis=1),
        coefficients + on_shape @ integrand.shape.average,
        _order(sorting)[:, : flat.shape[1]].reshape(thresholds.shape),
    )


def _points(integrand: Integrand, panels: _Panels) -> tuple[Array, Array, Array]:
    """By line and panel: the shape terms of each point, its base weight and its index."""
    draws, base = integrand.lines.points(panels.edges[:, :-1], panels.edges[:, 1:])
    terms = integrand.shape.terms(draws)
    return terms, base, jnp.einsum("lpt,lptn->lpn", panels.coefficients, terms)


def _panel_sums(integrand: Integrand, panels: _Panels) -> Float[Array, "lines panels sums"]:
    """The integral over each panel of every shape term and, last, of the divergence."""
    terms, base, index = _points(integrand, panels)
    ratio, penalty = integrand.tilt(index)
    divergence = jnp.sum(base * penalty, axis=-1, keepdims=True)
    return jnp.concatenate([jnp.einsum("lptn,lpn->lpt", terms, base * ratio), divergence], axis=-1)


def _collect(integrand: Integrand, gaps: Array, switches: Array, sums: Array) -> Float[Array, " means"]:
    """The means of the features and, last, the divergence."""
    order, shocks = _ranked(integrand)
    total, width = sums.sum((0, 1)), 1 + order.shape[1]
    beyond = jnp.pad(jax.lax.cumsum(sums[..., :width], axis=1, reverse=True), ((0, 0), (0, 1), (0, 0)))
    tails = jax.vmap(lambda line, at: line[at])(beyond, switches).sum(0)
    whole = jnp.broadcast_to(total[:width], tails[:, :, :1].shape)
    cells = -jnp.diff(jnp.concatenate([whole, tails, 0 * whole], axis=2), axis=2) / len(order)
    probabilities = jnp.einsum("gcr,gra->ca", cells[..., 0], jax.nn.one_hot(order, order.shape[1]))
    surplus = jnp.sum(probabilities * integrand.spread(gaps), axis=1)
    surplus += jnp.einsum("gcrb,grb->c", cells[..., 1:], shocks)
    chosen = jnp.take_along_axis(probabilities, integrand.others, axis=1)
    return jnp.concatenate([chosen.ravel(), surplus, integrand.shape.average @ total[:-1], total[-1:]])


def means_and_divergence(integrand: Integrand, gaps: Array, multipliers: Array) -> Float[Array, " means"]:
    """The means of the features under the tilted distribution and, last, its divergence."""

    def of_block(block: Integrand) -> Array:
        panels = _cut(block, gaps, multipliers)
        return _collect(block, gaps, panels.switches, _panel_sums(block, panels))

    return integrand.summed(of_block, _TABLES * room()[0])


integrate = compiled(batch=True)(means_and_divergence)


def _dual(
    integrand: Integrand, coefficients: Array, terms: Array, base: Array
) -> Float[Array, "lines panels"]:
    """Each panel's part of the dual E φ*(y′g)."""
    index = jnp.einsum("lpt,lptn->lpn", coefficients, terms)
    ratio, penalty = integrand.tilt(index)
    return jnp.sum(base * (ratio * index - penalty), axis=-1)


def _by_edges(integrand: Integrand, panels: _Panels) -> Float[Array, "lines edges"]:
    """The derivative of the dual in each edge: the jump of its integrand there."""
    # One node in a panel of unit width has the density itself as its weight.
    draws, base = dataclasses.replace(integrand.lines, order=1).points(panels.edges - 0.5, panels.edges + 0.5)
    terms = integrand.shape.terms(draws)
    starts, ends = (_dual(integrand, panels.coefficients, terms[:, at], base[:, at]) for at in np.s_[:-1, 1:])
    return jnp.pad(ends, ((0, 0), (1, 0))) - jnp.pad(starts, ((0, 0), (0, 1)))


def dual_slopes(integrand: Integrand, gaps: Array, multipliers: Array) -> tuple[Array, Float[Array, " gaps"]]:
    """`means_and_divergence`, and the derivative of the dual in the gaps."""

    def of_block(block: Integrand) -> tuple[Array, Array]:
        def moved(at: Array) -> tuple[tuple[Array, Array], _Panels]:
            panels = _cut(block, at, multipliers)
            return (panels.edges, panels.coefficients[..., 0]), panels

        _, pull, panels = jax.vjp(moved, gaps, has_aux=True)
        sums = _panel_sums(block, panels)
        return _collect(block, gaps, panels.switches, sums), pull((_by_edges(block, panels), sums[..., 0]))[0]

    return integrand.summed(of_block, _TABLES * room()[0])


@compiled(batch=True, products=True)
def dual_curvature(integrand: Integrand, gaps: Array, multipliers: Array) -> Float[Array, "gaps gaps"]:
    """The second derivative of the dual in the gaps. They move a panel's ends and its constant, linearly."""

    def of_block(block: Integrand) -> Array:
        panels = _cut(block, gaps, multipliers)

        def moved(at: Array) -> Array:
            edges, coefficients, _ = _cut(block, at, multipliers)
            return jnp.stack([edges[:, :-1], edges[:, 1:], coefficients[..., 0]])

        def dual(local: Array) -> Array:
            draws, base = block.lines.points(*local[:2])
            return _dual(
                block, panels.coefficients.at[..., 0].set(local[2]), block.shape.terms(draws), base
            ).sum()

        local, along = moved(gaps), jax.jacfwd(moved)(gaps)
        units = jnp.broadcast_to(jnp.eye(3)[..., None, None], (3, *local.shape))
        second = jax.vmap(lambda unit: jax.jvp(jax.grad(dual), (local,), (unit,))[1])(units)
        bent = jnp.asarray(sum(second[k][..., None] * along[k] for k in range(3)))
        return along.reshape(-1, gaps.size).T @ bent.reshape(-1, gaps.size)

    return integrand.summed(of_block, _BLOCK // 64)


@compiled(batch=True)
def integrate_jacobian(integrand: Integrand, gaps: Array, multipliers: Array) -> Float[Array, "means inputs"]:
    """The derivative of `integrate` in the gaps and then the multipliers."""
    return integrand.summed(lambda block: _jacobian(block, gaps, multipliers), _BLOCK)


def _jacobian(integrand: Integrand, gaps: Array, multipliers: Array) -> Float[Array, "means inputs"]:
    # A panel's sums depend on its two edges and its coefficients alone. Those few derivatives are taken
    # once, so the cost of each column does not grow with the number of points in a panel.
    panels = _cut(integrand, gaps, multipliers)
    terms, base, index = _points(integrand, panels)
    of_ratio, of_penalty = (each[:, :, None] for each in jax.jvp(integrand.tilt, (index,), (base,))[1])
    by_coefficient = jnp.einsum("lpsn,lptn->lpst", jnp.concatenate([terms * of_ratio, of_penalty], 2), terms)

    def along(tangent: Array) -> tuple[Array, Array]:
        return jax.jvp(
            lambda at: _panel_sums(integrand, panels._replace(edges=at)), (panels.edges,), (tangent,)
        )

    # Of a panel's two edges one is even and one odd, so two passes separate them.
    even = jnp.broadcast_to(jnp.arange(panels.edges.shape[1]) % 2 == 0, panels.edges.shape)
    sums, (by_even, by_odd) = jax.vmap(along, out_axes=(None, 0))(jnp.stack([even, ~even]).astype(float))
    by_start, by_end = (
        jnp.where(even[:, :-1, None], *pair) for pair in ((by_even, by_odd), (by_odd, by_even))
    )

    def linearised(inputs: Array) -> Array:
        moved = _cut(integrand, inputs[: gaps.size], inputs[gaps.size :])
        edges, coefficients = moved.edges - panels.edges, moved.coefficients - panels.coefficients
        change = by_start * edges[:, :-1, None] + by_end * edges[:, 1:, None]
        change += sum(by_coefficient[..., k] * coefficients[..., k, None] for k in range(terms.shape[2]))
        return _collect(integrand, inputs[: gaps.size], panels.switches, sums + change)

    inputs = jnp.concatenate([gaps, multipliers])
    blocks = -(-inputs.size * sums.size // _BLOCK)
    width = -(-inputs.size // blocks)

    def block(first: Array) -> Array:
        tangents = (first + jnp.arange(width)[:, None] == jnp.arange(inputs.size)).astype(float)
        return jax.vmap(lambda each: jax.jvp(linearised, (inputs,), (each,))[1], out_axes=-1)(tangents).T

    return jax.lax.map(block, width * jnp.arange(blocks)).reshape(blocks * width, -1)[: inputs.size].T


@compiled(batch=True)
def _tilted(integrand: Integrand, gaps: Array, multipliers: Array) -> tuple[Array, Array, Array]:
    terms, base, index = _points(integrand, _cut(integrand, gaps, multipliers))
    draws = terms[:, :, 1 : 1 + integrand.available.shape[1]].mT
    return draws.reshape(base.size, -1), base.ravel(), (base * integrand.tilt(index)[0]).ravel()


def weighted_points(
    integrand: Integrand, gaps: np.ndarray, multipliers: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The draws, base weights and tilted weights behind `integrate`, copied over the symmetries."""
    lines, size = integrand.lines, power_of_two(_BLOCK // integrand.numbers_per_line)
    own = [np.asarray(each) for each in (lines.origins, lines.offsets, lines.weights)]
    blocks = (lines.with_lines(*(each[at : at + size] for each in own)) for at in range(0, lines.count, size))
    parts = [jax.device_get(_tilted(integrand.on(block), gaps, multipliers)) for block in blocks]
    draws, base, weights = map(np.concatenate, zip(*parts, strict=True))
    group, kept, base = np.asarray(integrand.shape.group), base > 0, base / base.sum()
    copies = np.concatenate([draws[kept] @ each.T for each in group])
    return (
        copies,
        np.tile(base[kept], len(group)) / len(group),
        np.tile(weights[kept], len(group)) / len(group),
    )
