"""A classifier in PyTorch, under a limit on one class's loss and a fairness constraint.

It needs `pip install torch`. The oracles return their tensors as they come.
"""

import torch
from torch.nn.functional import softplus

import subgrad as sg

torch.manual_seed(0)
N, n = 50_000, 20
member = torch.rand(N) < 0.3
X = torch.randn(N, n, dtype=torch.float64) + 0.5 * member[:, None] * (torch.arange(n) < 5)
positive = X.sum(dim=1) + 2 * torch.randn(N) > 4
weights, bias = sg.Variable(n), sg.Variable()


def mean_of(loss, rows):
    """The mean over these rows of loss(score, index), as a sampled oracle."""

    def on_batch(w, b, index):
        parameters = [torch.tensor(each, requires_grad=True) for each in (w, b)]
        value = loss(rows[index] @ parameters[0] + parameters[1], index).mean()
        return value, torch.autograd.grad(value, parameters)

    return sg.oracle(on_batch, (weights, bias), samples=len(rows))


alarms = mean_of(lambda scores, _: softplus(scores), X[~positive])
misses = mean_of(lambda scores, _: softplus(-scores), X[positive])
# The members' mean score less the others'.
contrast = torch.where(member, 1 / member.double().mean(), -1 / (~member).double().mean())
disparity = mean_of(lambda scores, index: contrast[index] * scores, X)
problem = sg.Problem(alarms + 1e-4 * sg.sum_squares(weights), [misses <= 0.2, disparity <= 0.1])

if __name__ == "__main__":
    rough = problem.solve(max_passes=10)
    print(f"after 10 passes: loss {rough.fun:.5f}, violation {rough.infeasibility:.0e}")
    result = problem.solve()
    print(result)
