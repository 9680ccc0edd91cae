"""Other ways to solve a two-stage program whose only random data are the limits of rows."""

from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

import subgrad as sg

GROUPS, START_SCENARIOS = 200, 5


class Arrays(NamedTuple):
    """A first stage as a Problem's parts, and the second with a row of limits for each scenario."""

    c: np.ndarray
    x_bounds: tuple
    A: sparse.csr_array
    A_bounds: tuple
    cost: np.ndarray
    y_bounds: tuple
    W: sparse.csr_array
    T: sparse.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray

    @staticmethod
    def of(problem):
        """From what `read_smps` gives for a sample."""
        x, (atom,) = problem.variable, problem._model.atoms
        (data,), n = atom.families, atom.families[0].W.shape[1]
        assert data.shares_duals and not data.T.varies and not problem._model.objective.offset[0]

        def matrix(e):
            own = [block.triplets() for block in e.blocks if block.source is x]
            rows, columns, values = map(np.concatenate, zip(*own, strict=True))
            return sparse.csr_array((values, (rows, columns)), shape=(e.size, x.size))

        rows = [each for each in problem.constraints if each.size]
        A = sparse.vstack([matrix(each.expression) for each in rows], "csr")
        high = -np.concatenate([each.expression.offset for each in rows])
        low = np.where(
            np.repeat([r.is_equality for r in rows], [r.size for r in rows]), high, -np.inf
        )
        lower, upper = (each.at(np.arange(len(data))) for each in (data.lower, data.upper))
        first = matrix(problem.objective).toarray()[0], (x.lower, x.upper), A, (low, high)
        second = data.cost.base, (lower[0, :n], upper[0, :n]), data.W.fixed, data.T.fixed
        return Arrays(*first, *second, lower[:, n:], upper[:, n:])

    def first_stage(self):
        x, (low, high) = sg.Variable(len(self.c), *self.x_bounds), self.A_bounds
        is_equal = low == high
        rows = [self.A[is_equal] @ x == high[is_equal]] if is_equal.any() else []
        return x, rows + ([self.A[~is_equal] @ x <= high[~is_equal]] if not is_equal.all() else [])


def by_recourse(data, executor=None):
    x, rows = data.first_stage()
    future = sg.recourse(
        x, data.cost, data.W, data.T, data.row_lower, data.row_upper, *data.y_bounds
    )
    return sg.Problem(data.c @ x + future, rows).solve(executor=executor)


def _highs(cost, bounds, matrix, limits, **options):
    solver = highspy.Highs()
    for name, value in ({"output_flag": False} | options).items():
        solver.setOptionValue(name, value)
    solver.addVars(len(cost), *bounds)
    solver.changeColsCost(len(cost), np.arange(len(cost)), cost)
    solver.addRows(matrix.shape[0], *limits, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
    return solver


def extensive_form(data, count=None, **options):
    """HiGHS, after its run on the first `count` scenarios."""
    count = count or len(data.row_lower)
    second = [sparse.vstack([data.T] * count), sparse.kron(sparse.eye_array(count), data.W)]
    matrix = sparse.block_array([[data.A, None], second], format="csr")
    bounds = [
        np.append(x, np.tile(y, count)) for x, y in zip(data.x_bounds, data.y_bounds, strict=True)
    ]
    limits = map(np.append, data.A_bounds, (data.row_lower[:count], data.row_upper[:count]))
    solver = _highs(
        np.append(data.c, np.tile(data.cost / count, count)), bounds, matrix, limits, **options
    )
    solver.run()
    return solver


def by_expert(data):
    """One solver, a saved basis for each scenario, groups, and a start from five scenarios."""
    count, (m, _) = len(data.row_lower), data.W.shape
    solver = _highs(
        data.cost, data.y_bounds, data.W, (data.row_lower[0], data.row_upper[0]), presolve="off"
    )
    is_random = (data.row_lower != data.row_lower[0]) | (data.row_upper != data.row_upper[0])
    random, groups = np.flatnonzero(is_random.any(axis=0)).astype(np.int32), min(GROUPS, count)
    lower, upper, bases = data.row_lower[:, random], data.row_upper[:, random], {}

    def oracle(x):
        shift, values, duals = data.T @ x, np.zeros(groups), np.zeros((groups, m))
        solver.changeRowsBounds(
            m, np.arange(m), data.row_lower[0] - shift, data.row_upper[0] - shift
        )
        low, high = lower - shift[random], upper - shift[random]
        for s in range(count):
            solver.changeRowsBounds(len(random), random, low[s], high[s])
            if s in bases:
                solver.setBasis(bases[s])
            solver.run()
            assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
            bases[s] = solver.getBasis()
            values[s % groups] += solver.getObjectiveValue()
            duals[s % groups] += solver.getSolution().row_dual
        return values / count, -(duals @ data.T) / count

    x, rows = data.first_stage()
    start = extensive_form(data, START_SCENARIOS).getSolution().col_value[: x.size]
    return sg.Problem(data.c @ x + sg.sum(sg.oracle(oracle, x, groups)), rows).solve(x0=start)


def by_mpi_sppy(data):
    """Its L-shaped method on one process, with HiGHS for both stages. It returns the bound."""
    import pyomo.environ as pyo
    from mpisppy.opt.lshaped import LShapedMethod
    from mpisppy.utils import sputils

    def limit(value):
        return None if np.isinf(value) else float(value)

    def dot(row, variables):
        return sum(float(a) * variables[j] for j, a in zip(row.indices, row.data, strict=True))

    A, W, T = (
        [sparse.csr_array(M[[i]]) for i in range(M.shape[0])] for M in (data.A, data.W, data.T)
    )

    def scenario(name):
        s, model = int(name[4:]), pyo.ConcreteModel()
        for key, (low, high) in {"x": data.x_bounds, "y": data.y_bounds}.items():
            bounds = {j: (limit(low[j]), limit(high[j])) for j in range(len(low))}
            setattr(model, key, pyo.Var(range(len(low)), bounds=bounds))
        model.rows = pyo.ConstraintList()
        bodies = [dot(a, model.x) for a in A]
        bodies += [dot(t, model.x) + dot(w, model.y) for t, w in zip(T, W, strict=True)]
        limits = map(np.append, data.A_bounds, (data.row_lower[s], data.row_upper[s]))
        for body, low, high in zip(bodies, *limits, strict=True):
            if not isinstance(body, int):  # an empty row
                model.rows.add(
                    body == float(high) if low == high else (limit(low), body, limit(high))
                )
        first = dot(sparse.csr_array(data.c[None]), model.x)
        model.cost = pyo.Objective(expr=first + dot(sparse.csr_array(data.cost[None]), model.y))
        sputils.attach_root_node(model, first, [model.x])
        model._mpisppy_probability = 1 / len(data.row_lower)
        return model

    names = [f"scen{s}" for s in range(len(data.row_lower))]
    options = {"root_solver": "highs", "sp_solver": "highs", "max_iter": 10_000, "verbose": False}
    method = LShapedMethod(options | {"valid_eta_lb": dict.fromkeys(names, 0.0)}, names, scenario)
    method.lshaped_algorithm()
    return pyo.value(method.root.obj)
