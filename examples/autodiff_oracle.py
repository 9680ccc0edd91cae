"""A PyTorch function as an oracle: the centre of the smallest ball around some points.

It needs `pip install torch`. With JAX, the oracle is `jax.jit(jax.value_and_grad(f))`, once
`jax.config.update("jax_enable_x64", True)` has switched on double precision.
"""

import torch

import subgrad as sg


def from_torch(f):
    def oracle(z):
        point = torch.tensor(z, requires_grad=True)  # float64, as z is
        value = f(point)
        (slope,) = torch.autograd.grad(value, point)
        return value, slope

    return oracle


points = torch.randn(200, 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
radius = from_torch(lambda centre: (points - centre).norm(dim=1).max())

x = sg.Variable(5)
problem = sg.Problem(sg.oracle(radius, x), [sg.sum(x) == 1])

if __name__ == "__main__":
    print(sg.check_oracle(radius, [0.0] * 5))
    print(problem.solve())
