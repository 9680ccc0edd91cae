"""The atoms whose kernels are compiled when subgrad is first used."""

from subgrad.model.atoms import largest, norms, piecewise, quadratic, smooth
from subgrad.model.atoms.base import Atom

COMPILED_ATOMS: tuple[type[Atom], ...] = (
    piecewise.Abs,
    piecewise.Pos,
    piecewise.Pinball,
    piecewise.Maximum,
    smooth.Square,
    smooth.Power,
    smooth.Exp,
    smooth.Log,
    smooth.Huber,
    smooth.Logistic,
    norms.Norm2,
    norms.NormInf,
    largest.Max,
    largest.LogSumExp,
    largest.SumLargest,
    quadratic.QuadForm,
)
