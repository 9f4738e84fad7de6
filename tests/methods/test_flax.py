from pathlib import Path

import chex
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from sklearn.datasets import load_digits

import smodjax as smod


@pytest.mark.thorough
def test_nnx_training_resumes_from_an_orbax_checkpoint(tmp_path):
    x, y = load_digits(return_X_y=True)
    x = (x / 16).astype(np.float32)

    def network(seed):
        rngs = nnx.Rngs(seed)
        return nnx.Sequential(
            nnx.Linear(64, 16, rngs=rngs), nnx.relu, nnx.Linear(16, 10, rngs=rngs)
        )

    model = network(0)
    graph, _ = nnx.split(model)

    def inner(params, sample):
        logits = nnx.merge(graph, params)(sample[0])
        return logits - logits[sample[1]]

    tx = smod.prox_linear(
        smod.Composite(smod.losses.softmax_cross_entropy(), inner), 0.3, momentum=0.5
    )
    optimizer = nnx.Optimizer(model, tx, wrt=nnx.Param)
    step = nnx.jit(lambda model, optimizer, batch: optimizer.update(model, None, batch=batch))

    def train(model, optimizer, rows):
        for i in rows:
            step(model, optimizer, (x[i : i + 8], y[i : i + 8]))

    train(model, optimizer, range(0, 800, 8))
    restored = network(1)
    resumed = (restored, nnx.Optimizer(restored, tx, wrt=nnx.Param))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "saved", nnx.state((model, optimizer)))
        checkpointer.wait_until_finished()
        nnx.update(resumed, checkpointer.restore(tmp_path / "saved", nnx.state(resumed)))
    for pair in ((model, optimizer), resumed):
        train(*pair, range(800, 1400, 8))
    chex.assert_trees_all_equal(nnx.state((model, optimizer)), nnx.state(resumed))
    assert np.mean(model(x[1400:]).argmax(axis=1) == y[1400:]) > 0.75


@pytest.mark.parametrize(("momentum", "expected"), [(0.5, 1.4), ("nesterov", 1.6)])
def test_state_of_format_1_still_steps(momentum, expected):
    """Stored states are matched to the fields by name, so names, dtypes and meanings are fixed."""
    objective = smod.Composite(smod.losses.absolute(), lambda x, b: x - b)
    optimizer = smod.prox_linear(objective, 0.2, momentum=momentum)
    with np.load(Path(__file__).parents[1] / "fixtures" / "state_v1.npz") as file:
        state = smod.ModelBasedState(**file)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, optimizer.init(jax.numpy.ones(1)))
    updates, _ = optimizer.update(None, state, np.ones(1), batch=np.array([10.0]))
    assert 1 + updates[0] == pytest.approx(expected)
