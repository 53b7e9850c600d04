"""Games in plain NumPy, with every array written out, and a seeded family of awkward ones."""

import itertools
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, softmax

import ddcjax as dj


class PlainGame:
    """payoff is (players, states, profiles), moves (states, profiles, states), allowed (players, states, actions)."""

    def __init__(self, payoff, moves, allowed, beta, terminal=()):
        self.payoff, self.moves, self.allowed, self.beta = payoff, moves, allowed, beta
        self.players, self.states, self.actions = allowed.shape
        self.profiles = np.array(list(itertools.product(range(self.actions), repeat=self.players)))
        self.goes_on = ~np.isin(self.profiles, terminal)

    def joint(self, probabilities, without=None):
        chances = [probabilities[j][:, self.profiles[:, j]] for j in range(self.players) if j != without]
        return np.prod([np.ones((self.states, len(self.profiles))), *chances], axis=0)

    def best_response(self, probabilities):
        """Each player's values and choice probabilities, by policy iteration against these rivals."""
        values, responses = [], []
        for i in range(self.players):
            own, rivals = np.eye(self.actions)[self.profiles[:, i]], self.joint(probabilities, i)
            flow = (rivals * self.payoff[i]) @ own
            moves = np.einsum("sp,pa,spn->san", rivals * self.goes_on[:, i], own, self.moves)
            value = np.zeros(self.states)
            for _ in range(30):
                total = np.where(self.allowed[i], flow + self.beta * moves @ value, -np.inf)
                policy = softmax(total, axis=1)
                matrix = np.eye(self.states) - self.beta * np.einsum("sa,san->sn", policy, moves)
                step = np.linalg.solve(matrix, logsumexp(total, axis=1) - value)
                value = value + step
                if np.abs(step).max() < 1e-13 * (1 + np.abs(value).max()):
                    break
            values.append(value), responses.append(policy)
        return np.array(values), np.array(responses)

    def chain(self, probabilities):
        return np.einsum("sp,spn->sn", self.joint(probabilities), self.moves)

    def stationary(self, probabilities):
        matrix = np.vstack([(self.chain(probabilities) - np.eye(self.states)).T, np.ones(self.states)])
        return np.linalg.lstsq(matrix, np.eye(self.states + 1)[-1], rcond=None)[0]


def random_game(seed, players=2, actions=3, terminal=(), symmetric=False):
    """A game with every kind of state variable, and a function from its parameters to its plain twin."""
    rng = np.random.default_rng(seed)
    names, own = [f"a{at}" for at in range(actions)], 1 if symmetric else players
    demand, wear = rng.dirichlet(np.ones(2), 2), rng.dirichlet(np.ones(2), (own, actions, 2))
    base, wear = rng.normal(size=(own, actions)), np.broadcast_to(wear, (players, actions, 2, 2))
    base = np.broadcast_to(base, (players, actions))

    def payoff(i, s, a, p, xp=jnp):
        crowd = (a == a[i]).sum() - 1
        gain = p["scale"] * a[i] * (s["demand"] + s["capital"][i] - 0.3 * s["capital"].sum() + s["stock"])
        return xp.asarray(base)[i, a[i]] + gain - p["crowding"] * crowd - p["switch"] * (a[i] != s["last"][i])

    def motion(s, a):
        return {"stock": (s["stock"] + a.sum()) % 2}

    def available(i, s):
        return {names[-1]: s["capital"][i] + s["stock"] < 3}

    states = {
        "capital": dj.PerPlayer([0, 2], wear),
        "demand": dj.Markov([0.5, 1.5], demand),
        "last": dj.LastActions(),
        "stock": [0, 1],
    }
    game = dj.Game(
        payoff,
        players,
        names,
        states,
        motion=motion,
        available=available,
        terminal=terminal,
        symmetric=symmetric,
    )
    profiles = list(map(np.array, itertools.product(range(actions), repeat=players)))
    listed = [
        {"capital": np.array(k), "demand": z, "last": last, "stock": stock}
        for k, z, last, stock in itertools.product(
            itertools.product([0, 2], repeat=players), [0.5, 1.5], profiles, [0, 1]
        )
    ]
    columns = SimpleNamespace(**{name: np.array([s[name] for s in listed]) for name in states})

    def row(s, a):
        certain = (columns.last == a).all(axis=1) & (columns.stock == motion(s, a)["stock"])
        own = [wear[j, a[j], s["capital"][j] // 2, columns.capital[:, j] // 2] for j in range(players)]
        return certain * demand[int(s["demand"]), columns.demand.astype(int)] * np.prod(own, axis=0)

    moves = np.array([[row(s, a) for a in profiles] for s in listed])
    allowed = np.array(
        [[[available(i, s).get(n, True) for n in names] for s in listed] for i in range(players)]
    )

    def plain(p):
        table = [[[payoff(i, s, a, p, np) for a in profiles] for s in listed] for i in range(players)]
        return PlainGame(np.array(table), moves, allowed, p["beta"], terminal)

    return game, plain


def plain_entry(p, sizes, size_moves):
    """The entry game of `ddcjax.models.dynamic_entry`."""
    players = len(p["FC"])
    profiles = np.array(list(itertools.product(range(2), repeat=players)))
    size, last = np.repeat(sizes, len(profiles)), np.tile(profiles, (len(sizes), 1))
    payoff = [
        profiles[:, i]
        * (
            (p["FC"][i] + p["RS"] * size - p["EC"] * (1 - last[:, i]))[:, None]
            - p["RN"] * np.log(1 + profiles.sum(axis=1) - profiles[:, i])
        )
        for i in range(players)
    ]
    moves = np.einsum("zy,l,pq->zlpyq", size_moves, np.ones(len(profiles)), np.eye(len(profiles)))
    moves = moves.reshape(len(size), len(profiles), len(size))
    return PlainGame(np.array(payoff), moves, np.ones((players, len(size), 2), bool), p["beta"])
