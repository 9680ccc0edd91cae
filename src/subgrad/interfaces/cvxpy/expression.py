"""A function given as code, as an atom of CVXPY."""

from collections.abc import Callable
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
from scipy import sparse

from subgrad.arrays import Array
from subgrad.errors import ModelError
from subgrad.interfaces.cvxpy import internals
from subgrad.interfaces.cvxpy.likeness import multiple
from subgrad.model.atoms import oracle as own
from subgrad.model.curvature import Curvature
from subgrad.model.expression import Expression
from subgrad.model.shared import changed_among
from subgrad.model.variable import Variable
from subgrad.solve.result import Result


class UserFunction:
    """`fn` with its keywords. CVXPY copies atoms, and the copies share this."""

    def __init__(
        self, fn: Callable[..., Any], shapes: list[Any], is_tuple: bool, keywords: dict[str, Any]
    ) -> None:
        self.fn, self._is_tuple, self._keywords = fn, is_tuple, keywords
        # Building it once checks the keywords, and gives the shape and the curvature.
        self.specimen = self._built([Variable(shape) for shape in shapes])
        self._latest: tuple[list[Expression], Expression] | None = None
        self.recovered: Array | None = None

    def __str__(self) -> str:
        return getattr(self.fn, "__name__", type(self.fn).__name__)

    def of(self, arguments: list[Expression]) -> Expression:
        """subgrad's oracle: the same one while the arguments are, so that its cuts can be kept."""
        if self._latest is None or not _are_same(arguments, self._latest[0]):
            self._latest = arguments, self._built(arguments)
        return self._latest[1]

    def recover(self, result: Result) -> None:
        """Keep the average of the arrays that `fn` returned beside its cuts, if it did."""
        assert self._latest is not None
        array = result._arrays.of_same(self._latest[1].blocks[0].source)
        self.recovered = None if array is None else array.copy()

    def value(self, values: list[Any]) -> Array:
        """It takes no differences, which might leave the bounds."""
        (block,) = self.specimen.blocks
        return block.scale * np.reshape(block.source.value(_joined(values)), self.specimen.shape)

    def linearised(self, values: list[Any]) -> tuple[Array, Any]:
        """The value, and the Jacobian by the arguments' entries, each row by row."""
        (block,) = self.specimen.blocks
        answer = block.source.answer_at(_joined(values))
        value = block.scale * np.reshape(answer.value, self.specimen.shape)
        return value, block.scale * answer.derivative

    def _built(self, arguments: list[Any]) -> Expression:
        given = tuple(arguments) if self._is_tuple else arguments[0]
        return own.oracle(self.fn, given, **self._keywords)


def _joined(values: list[Any]) -> Array:
    dense = [each.toarray() if sparse.issparse(each) else each for each in values]
    return np.concatenate([np.ravel(each) for each in dense], dtype=float)


def _are_same(new: list[Expression], old: list[Expression]) -> bool:
    # A buffer that was refilled is in both, and would compare equal.
    is_alike = all(multiple(*pair) == 1 for pair in zip(new, old, strict=True))
    return is_alike and changed_among(old) is None


class OracleAtom(internals.Atom):
    """Its arguments are followed by the `UserFunction`, as CVXPY's `copy` passes them."""

    def __init__(self, *arguments: Any) -> None:
        self.function: UserFunction = arguments[-1]
        super().__init__(*arguments[:-1])

    @property
    def recovered(self) -> Array | None:
        return self.function.recovered

    @property
    def translated(self) -> Expression:
        """The oracle of the last solve, by which a Result's `cuts` and `columns` find it."""
        if self.function._latest is None:
            raise ModelError(f"{self.name()} is not in the problem that was solved")
        return self.function._latest[1]

    def get_data(self) -> list[Any]:
        return [self.function]

    def name(self) -> str:
        return f"oracle({self.function}, {', '.join(each.name() for each in self.args)})"

    def shape_from_args(self) -> tuple[int, ...]:
        return self.function.specimen.shape

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_convex(self) -> bool:
        return self.function.specimen.curvature is Curvature.CONVEX

    def is_atom_concave(self) -> bool:
        return self.function.specimen.curvature is Curvature.CONCAVE

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def numeric(self, values: list[Any]) -> Any:
        return self.function.value(values)[()]

    def _grad(self, values: list[Any]) -> list[Any]:
        value, derivative = self.function.linearised(values)
        if not np.isfinite(value).all():
            return [None] * len(values)
        by_entry = sparse.csr_array(derivative.reshape((self.size, -1)).T)
        ends = np.cumsum([each.size for each in self.args])
        places = zip(np.split(np.arange(ends[-1]), ends[:-1]), self.args, strict=True)
        return [by_entry[p.reshape(each.shape).ravel("F")].tocsc() for p, each in places]

    def refuse(self, *_: Any) -> NoReturn:
        raise cp.SolverError(
            f"{self.name()} is a function given as code, which cannot be written as cones for a "
            "solver. Use problem.solve(method='subgrad'), or subgrad.interfaces.cvxpy.solve."
        )

    graph_implementation = refuse


internals.on_rewriting(OracleAtom, OracleAtom.refuse)


def oracle(fn: Callable[..., Any], e: Any, size: int | None = None, **keywords: Any) -> Any:
    """A convex or concave function of affine CVXPY expressions, given as code.

    Only `solve` takes a problem that holds one; any other solver raises a `SolverError`.

    Parameters
    ----------
    fn : callable
        As for `subgrad.oracle`: ``fn(z)`` returns ``(value, subgradient)``, a `Cut`, or
        `Infeasible`. z has the shape of `e`, and a scalar arrives with shape (1,).
    e : cvxpy.Expression or tuple of them
        The argument or arguments, real and of at most two dimensions.
    size : int, optional
        The number of values, if `fn` returns a vector of them.
    **keywords
        The other keywords of `subgrad.oracle`, such as `concave`, `samples` and `subgradient`.

    Returns
    -------
    cvxpy.Expression
        It follows CVXPY's rules of convexity. Reading its `value` or `grad` calls `fn`.
        After a solve, its `recovered` is as `Result.recovered`, or None.
    """
    if not callable(fn):
        raise ModelError(f"oracle(fn, e) needs a function first, not {type(fn).__name__}")
    is_tuple = isinstance(e, tuple | list) and any(isinstance(x, cp.Expression) for x in e)
    given = list(e) if is_tuple else [e]
    if any(isinstance(each, Expression) for each in given):
        raise ModelError("this oracle takes CVXPY's expressions; for subgrad's, use subgrad.oracle")
    arguments = [x if isinstance(x, cp.Expression) else cp.Constant(x) for x in given]
    for each in arguments:
        if each.ndim > 2 or not each.size or each.is_complex():
            raise ModelError(
                f"an oracle takes real scalars, vectors and matrices, and {each} is "
                + ("complex" if each.is_complex() else f"of shape {each.shape}")
            )
    shapes = [each.shape for each in arguments]
    return OracleAtom(*arguments, UserFunction(fn, shapes, is_tuple, {"size": size, **keywords}))
