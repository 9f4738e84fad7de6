"""The usual benchmarks of physics-informed networks, with their exact solutions."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy import pi
from scipy.fft import irfft, rfft

import smodjax as smod
from smodjax._support.trees import Tree

Field = Callable[[Array], Array]
Draw = Callable[[Array, int], Array]
Formula = Callable[..., np.ndarray]


class Term(NamedTuple):
    residual: Callable[[Field, Array], Array]  # (u, point), where u(point) is the network
    draw: Draw  # (key, count)
    points: int


class Equation(NamedTuple):
    features: Field
    hidden: tuple[int, ...]
    terms: dict[str, Term]
    x: np.ndarray
    t: np.ndarray
    solution: np.ndarray  # on the grid of x and t

    def start(self, seed: int) -> Tree:
        rng, widths = (
            np.random.default_rng(seed),
            (len(self.features(jnp.zeros(2))), *self.hidden, 1),
        )
        return [
            (jnp.array(rng.normal(size=s) / s[0] ** 0.5), jnp.zeros(s[1]))
            for s in itertools.pairwise(widths)
        ]

    def network(self, params: Tree, z: Array) -> Array:
        h = self.features(z)
        for weights, bias in params[:-1]:
            h = jnp.tanh(h @ weights + bias)
        return (h @ params[-1][0] + params[-1][1])[0]

    def inner(self, name: str) -> Callable[[Tree, Array], Array]:
        return lambda params, z: self.terms[name].residual(lambda y: self.network(params, y), z)

    def draw(self, key: Array, share: float = 1.0) -> dict[str, Array]:
        keys = jax.random.split(key, len(self.terms))
        return {
            name: t.draw(k, int(share * t.points))
            for (name, t), k in zip(self.terms.items(), keys, strict=True)
        }

    def objective(self) -> smod.Sum:
        squared = smod.losses.squared()
        return smod.Sum(**{name: smod.Composite(squared, self.inner(name)) for name in self.terms})

    def grid(self) -> np.ndarray:
        return np.stack(np.meshgrid(self.x, self.t, indexing="ij"), -1).reshape(-1, 2)

    def on_grid(self, params: Tree) -> Array:
        return jax.vmap(self.network, (None, 0))(params, jnp.asarray(self.grid())).reshape(
            self.solution.shape
        )

    def error(self, params: Tree) -> Array:
        return jnp.linalg.norm(self.on_grid(params) - self.solution) / np.linalg.norm(self.solution)


def d(u: Field, axis: int) -> Field:
    return lambda z: jax.jvp(u, (z,), (jnp.eye(2, dtype=z.dtype)[axis],))[1]


def box(low: list[int], high: list[int]) -> Draw:
    return lambda key, n: jax.random.uniform(
        key, (n, 2), float, jnp.array(low, float), jnp.array(high, float)
    )


def sides(draw: Draw, axes: int) -> Draw:
    """Moves each point to -1 or 1 along one of the first `axes` axes."""

    def on_sides(key: Array, n: int) -> Array:
        z, i = draw(key, n), jnp.arange(n)
        return z.at[i, i % axes].set(jnp.sign(z[i, i % axes]))

    return on_sides


def periodic(z: Array) -> Array:
    return jnp.array([jnp.cos(pi * z[0]), jnp.sin(pi * z[0]), 2 * z[1] - 1])


INSIDE, INITIAL = box([-1, 0], [1, 1]), box([-1, 0], [1, 0])
VISCOSITY = 0.01 / pi
X, T = np.linspace(-1, 1, 256, endpoint=False), np.linspace(0, 1, 101)


def burgers(nu: float = VISCOSITY) -> Equation:
    """Raissi, Perdikaris and Karniadakis's shock. The solution is Cole and Hopf's integral."""

    def exact(t: float) -> np.ndarray:
        s = np.linspace(-14, 14, 301)
        y = X[:, None] - np.sqrt(4 * nu * t) * s
        logs = -np.cos(pi * y) / (2 * pi * nu) - s * s
        weights = np.exp(logs - logs.max(1, keepdims=True))
        return -(np.sin(pi * y) * weights).sum(1) / weights.sum(1)

    terms = {
        "pde": Term(
            lambda u, z: d(u, 1)(z) + u(z) * d(u, 0)(z) - nu * d(d(u, 0), 0)(z), INSIDE, 4096
        ),
        "initial": Term(lambda u, z: u(z) + jnp.sin(pi * z[0]), INITIAL, 256),
        "walls": Term(lambda u, z: u(z), sides(INSIDE, 1), 256),
    }
    return Equation(
        lambda z: jnp.array([z[0], 2 * z[1] - 1]),
        (20,) * 4,
        terms,
        X,
        T,
        np.stack([exact(t) for t in T], 1),
    )


def spectral(
    linear: Formula, nonlinear: Formula, first: Formula, modes: int = 4096, substeps: int = 10
) -> np.ndarray:
    """u_t = linear(k) u + nonlinear(u, k), periodic, by Cox and Matthews's ETDRK4."""
    h, k = T[1] / substeps, pi * np.arange(modes // 2 + 1)
    rates = h * linear(k)
    z = rates[:, None] + np.exp(2j * pi * (np.arange(32) + 0.5) / 32)  # a contour avoids 0 / 0
    e, half, mean = np.exp(z), np.exp(rates / 2), lambda values: h * values.mean(1)
    q, f1 = mean((np.exp(z / 2) - 1) / z), mean((-4 - z + e * (4 - 3 * z + z * z)) / z**3)
    f2, f3 = mean((2 + z + e * (z - 2)) / z**3), mean((-4 - 3 * z - z * z + e * (4 - z)) / z**3)
    n, v, kept = (
        lambda v: nonlinear(irfft(v), k),
        rfft(first(np.linspace(-1, 1, modes, endpoint=False))),
        [],
    )
    for _ in T:
        kept.append(irfft(v)[:: modes // len(X)])
        for _ in range(substeps):
            nv = n(v)
            na = n(a := half * v + q * nv)
            nb = n(half * v + q * na)
            v = half**2 * v + f1 * nv + 2 * f2 * (na + nb) + f3 * n(half * a + q * (2 * nb - nv))
    return np.stack(kept, 1)


def allen_cahn() -> Equation:
    """From the same paper. Its own file of the solution is good to 1e-5 only."""
    terms = {
        "pde": Term(
            lambda u, z: d(u, 1)(z) - 1e-4 * d(d(u, 0), 0)(z) + 5 * (u(z) ** 3 - u(z)), INSIDE, 4096
        ),
        "initial": Term(lambda u, z: u(z) - z[0] ** 2 * jnp.cos(pi * z[0]), INITIAL, 1024),
    }
    exact = spectral(
        lambda k: 5 - 1e-4 * k * k, lambda u, k: rfft(-5 * u**3), lambda x: x * x * np.cos(pi * x)
    )
    return Equation(periodic, (24,) * 3, terms, X, T, exact)


def convection(speed: float = 40 / pi) -> Equation:
    """Krishnapriyan and others' failure case, with beta = 40, on [-1, 1]."""
    terms = {
        "pde": Term(lambda u, z: d(u, 1)(z) + speed * d(u, 0)(z), INSIDE, 4096),
        "initial": Term(lambda u, z: u(z) - jnp.sin(pi * z[0]), INITIAL, 512),
    }
    return Equation(periodic, (24,) * 3, terms, X, T, np.sin(pi * (X[:, None] - speed * T)))


def helmholtz() -> Equation:
    """Wang, Teng and Perdikaris's, with the frequencies 1 and 4."""
    exact, square = lambda z: jnp.sin(pi * z[0]) * jnp.sin(4 * pi * z[1]), box([-1, -1], [1, 1])

    def residual(u: Field, z: Array) -> Array:
        return d(d(u, 0), 0)(z) + d(d(u, 1), 1)(z) + u(z) - (1 - 17 * pi**2) * exact(z)

    terms = {
        "pde": Term(residual, square, 4096),
        "edges": Term(lambda u, z: u(z), sides(square, 2), 1024),
    }
    return Equation(
        lambda z: z, (30,) * 3, terms, X, X, np.outer(np.sin(pi * X), np.sin(4 * pi * X))
    )


def wave() -> Equation:
    """Two standing modes at speed 2, which needs a condition on a derivative too."""
    terms = {
        "pde": Term(lambda u, z: d(d(u, 1), 1)(z) - 4 * d(d(u, 0), 0)(z), INSIDE, 4096),
        "initial": Term(
            lambda u, z: u(z) - jnp.sin(pi * z[0]) - jnp.sin(3 * pi * z[0]) / 2, INITIAL, 512
        ),
        "velocity": Term(lambda u, z: d(u, 1)(z), INITIAL, 512),
    }
    exact = sum(
        np.outer(np.sin(k * pi * X), np.cos(2 * k * pi * T)) / a for k, a in ((1, 1), (3, 2))
    )
    return Equation(periodic, (24,) * 3, terms, X, T, np.asarray(exact))


EQUATIONS: dict[str, Callable[[], Equation]] = {
    "burgers": burgers,
    "allen_cahn": allen_cahn,
    "convection": convection,
    "helmholtz": helmholtz,
    "wave": wave,
}
