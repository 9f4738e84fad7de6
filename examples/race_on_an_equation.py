"""Races gauss_newton and Adam on u'' = -9 π² sin(3 π t), with fresh points for every step."""

import jax
import jax.numpy as jnp
import numpy as np

import smodjax as smod


def u(params, t):
    return jnp.tanh(params["w"] * t + params["b"]) @ params["v"]


def equation(params, t):
    return jax.grad(jax.grad(u, 1), 1)(params, t) / (3 * np.pi) ** 2 + jnp.sin(3 * np.pi * t)


def sampler(key, m):
    return {"inside": jax.random.uniform(key, (m["inside"],)), "ends": ends}


def error(params):
    exact = jnp.sin(3 * np.pi * points)
    return jnp.linalg.norm(jax.vmap(u, (None, 0))(params, points) - exact) / jnp.linalg.norm(exact)


def start(seed):
    w, centre, v = np.random.default_rng(seed).uniform(size=(3, 20))
    return {"w": 6 * w, "b": -6 * w * centre, "v": v - 0.5}


squared, points, ends = smod.losses.squared(), np.linspace(0, 1, 340), np.array([0.0, 1.0])
objective = smod.Sum(inside=smod.Composite(squared, equation), ends=smod.Composite(squared, u))
data = {"inside": points, "ends": ends}
results = smod.sweep(
    smod.Problem(objective, data, start(0), sampler=sampler, name="Poisson's equation"),
    methods=["gauss_newton", "adam"],
    options={"b1": [0.5, 0.9, 0.99]},
    batch_sizes=[{"inside": 32, "ends": 2}],
    alphas=np.geomspace(0.1, 1000, 9),
    schedules=["cosine"],
    start=start,
    seeds=6,
    epochs=200,
    check_every=100,
    record=40,
    metrics={"error": error},
)
print(results.summary())
results.plot("results/race_on_an_equation")
