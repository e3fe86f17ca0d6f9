"""An accelerator's choices, forced on the CPU, and programs that are lowered for CUDA."""

import types

import jax
import numpy as np
import pytest

import igs_jax as igs
from tests.common import CYLINDER, NEW, POINTS, SITES, SPACE, VALUES, close
from tests.internals import backend, memory, readings_of

slow = pytest.mark.slow
MANY = igs.Sites(np.random.default_rng(0).random((2500, 2)))
WORK = {
    "fit": lambda: igs.fit(SPACE, MANY, np.cos(np.arange(2500)) + MANY.parameters[:, 0] ** 2).edf,
    "tune": lambda: igs.tune(igs.Space(CYLINDER, 3, (20, 8)), POINTS, VALUES).std(NEW),
    "study": lambda: (
        igs.monte_carlo(SPACE, SITES, lambda x: x[:, 0], 0.1, jax.random.key(0), 3, tune=True).mise
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fit", *(pytest.param(n, marks=slow) for n in ("tune", "study"))])
def test_an_accelerators_choices_give_the_same_results(name, monkeypatch):
    with jax.default_device(jax.devices("cpu")[0]):
        expected = WORK[name]()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert backend.backend() is backend.ACCELERATOR
    close(WORK[name](), expected, 1e-4)


def edf(values, weights):
    return igs.fit(SPACE, SITES, values, weights=weights).edf


def loops_over_members(batched, members=137):
    batch = np.ones((members, 100))
    text = jax.export.export(jax.jit(batched), platforms=["cuda"])(batch, batch).mlir_module()
    assert not any(word in text for word in ("pu_callback", "lapack_", "outfeed"))
    return text.count(f"dense<{members}> : tensor<i64>")  # Such a loop counts up to their number.


def tuned_edf(values, weights):
    return igs.tune(SPACE, SITES, values, weights=weights).edf


@pytest.mark.parametrize(
    "function",
    [edf, *(pytest.param(f, marks=slow) for f in (jax.grad(edf), tuned_edf, jax.grad(tuned_edf)))],
)
def test_a_batch_for_cuda_has_no_callback_and_no_loop_over_its_members(function):
    assert loops_over_members(jax.vmap(function)) == 0


def test_a_loop_over_the_members_would_be_seen():
    assert loops_over_members(lambda *batch: jax.lax.map(lambda one: edf(*one), batch)) > 0


def test_the_default_device_decides_the_choices(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    for chosen in ("cpu", jax.devices("cpu")[0]):
        with jax.default_device(chosen):
            assert backend.backend() is backend.CPU
    assert backend.backend() is backend.ACCELERATOR


@pytest.mark.slow
def test_on_an_accelerator_no_column_goes_to_the_device_twice(monkeypatch):
    """The 100 rows are padded to 104, and the results are trimmed again."""
    smoother, values = igs.Smoother(SPACE, SITES), jax.device_put(VALUES)
    expected = smoother.fit(values)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    smoother.fit(values)
    sent, put = [], jax.device_put
    monkeypatch.setattr(
        jax, "device_put", lambda x, *to: (sent.append(np.shape(x)), put(x, *to))[1]
    )
    fit = smoother.fit(values)
    assert readings_of(fit) is values and (100,) not in sent
    close([fit.fitted, fit.residuals], [expected.fitted, expected.residuals])


def test_the_memory_is_the_smaller_of_the_cards_and_the_hosts(monkeypatch):
    host = memory.available_bytes()
    for card in (host / 2, host * 2):
        device = types.SimpleNamespace(memory_stats=lambda card=card: {"bytes_limit": card})
        monkeypatch.setattr(memory, "default_device", lambda device=device: device)
        assert memory.available_bytes() == min(card, host)
