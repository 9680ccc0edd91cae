"""Answers made of PyTorch's tensors and JAX's arrays. The suite needs neither library."""

import numpy as np
import pytest

import subgrad as sg

CENTRE = np.array([1.0, -2.0])


class Attached:
    """Behaves as a tensor with a graph does."""

    def __init__(self, numbers, has_graph=True):
        self._numbers, self._has_graph = np.asarray(numbers), has_graph

    def detach(self):
        return Attached(self._numbers, has_graph=False)

    def is_floating_point(self):
        return True

    def numpy(self, *_, **__):
        if self._has_graph:
            raise RuntimeError("Can't call numpy() on Tensor that requires grad.")
        return self._numbers

    __array__ = numpy
    cpu = to_dense = double = lambda self: self


def torch_with(kind):
    torch = pytest.importorskip("torch")
    return {
        "graph": lambda a: torch.tensor(a, requires_grad=True) * 1,
        "bfloat16": lambda a: torch.tensor(a, dtype=torch.bfloat16, requires_grad=True),
        "sparse": lambda a: torch.tensor(a).to_sparse() if np.ndim(a) else a,
    }[kind]


def jax_with(kind):
    numpy = pytest.importorskip("jax.numpy")
    return lambda a: numpy.asarray(a, dtype=kind)


@pytest.mark.parametrize(
    ("library", "kind"),
    [
        (lambda _: Attached, "imitation"),
        *((torch_with, kind) for kind in ("graph", "bfloat16", "sparse")),
        *((jax_with, kind) for kind in ("float32", "bfloat16")),
    ],
)
def test_they_are_accepted_as_they_come(library, kind):
    wrap, x = library(kind), sg.Variable(2)

    def distance(z, *_):
        return wrap(np.abs(z - CENTRE).sum()), wrap(np.sign(z - CENTRE))

    def rows(z):
        return [wrap(z[0]), wrap(z[1])], [wrap(each) for each in np.eye(2)]

    for f in sg.oracle(distance, x), sg.oracle(distance, x, samples=5):
        result = sg.Problem(f, [sg.oracle(rows, x, size=2) <= 0.5]).solve(tol=1e-2)
        assert result.x == pytest.approx([0.5, -2], abs=0.05)
    if kind != "bfloat16":  # too coarse for differences
        limit = {"type": "ineq", "fun": lambda z: wrap(0.5 - z[0])}
        found = sg.minimize(lambda z: distance(z)[0], np.zeros(2), constraints=limit, tol=1e-2)
        assert found.x == pytest.approx([0.5, -2], abs=0.05)
