"""Lowering expressions to a table of instructions over one tape."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from subgrad.arrays import Array
from subgrad.evaluate import kernels
from subgrad.evaluate.plugins import atom_kernel, compiled_oracle
from subgrad.memory import require_memory
from subgrad.model.atoms.base import Atom, HostAtom
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.block import Block
from subgrad.model.expression import Expression
from subgrad.model.graph import atoms_of, sources
from subgrad.model.variable import Variable

# Blocks up to this many entries share one sparse instruction, which spares their dispatch.
_MERGED_ENTRIES = 48


class Place(NamedTuple):
    """Where an atom's arguments and outputs lie on the tape."""

    arguments: slice
    outputs: slice


class Stage(NamedTuple):
    """Instructions first..stop-1, and the atoms that Python evaluates after them."""

    first: int
    stop: int
    host_atoms: tuple[HostAtom, ...]


class Program:
    """The instructions that evaluate `expressions`, a level of nesting at a time.

    With `compile_oracles` false, Numba oracles go through Python like any other.
    """

    def __init__(
        self, variable: Variable, expressions: Sequence[Expression], compile_oracles: bool = True
    ) -> None:
        self.length = variable.size
        self.places: dict[Atom, Place] = {}
        self.stages: list[Stage] = []
        self.slopes: dict[Atom, Array] = {}  # of scalar host atoms, for Python to fill
        self.compiled_oracles: dict[int, Oracle] = {}  # by instruction
        self._compile_oracles = compile_oracles
        self._instructions: list[list[int]] = []
        self._kept_alive: list[Any] = []
        for level in _levels(expressions):
            self._lower_level(level)
        self.rows = self._lower_linear(expressions)
        self._close_stage(())
        self.table = np.array(self._instructions, dtype=np.int64).reshape(-1, kernels.FIELDS)

    def _lower_level(self, atoms: list[Atom]) -> None:
        # Elementwise atoms of one kind lie side by side, so that one call serves them all.
        groups: dict[Any, list[Atom]] = defaultdict(list)
        for atom in atoms:
            can_share = atom.is_elementwise and len(atom.args) == 1
            groups[(type(atom), atom.parameters) if can_share else atom].append(atom)
        ordered = [atom for group in groups.values() for atom in group]
        start = self._lower_linear([argument for atom in ordered for argument in atom.args]).start
        for atom in ordered:
            stop = start + sum(argument.size for argument in atom.args)
            self.places[atom] = Place(slice(start, stop), self._reserve(atom.size))
            start = stop
        host_atoms = []
        for group in groups.values():
            if not isinstance(group[0], HostAtom):
                self._lower_group(group)
            elif not self._lower_compiled_oracle(group[0]):
                host_atoms.append(group[0])
        if host_atoms:
            self._close_stage(tuple(host_atoms))
        for atom in host_atoms:
            if not atom.shape:
                arguments, outputs = self.places[atom]
                self.slopes[atom] = np.zeros(_length(arguments))
                self._emit(kernels.HOST, outputs, arguments, self.slopes[atom])

    def _lower_group(self, group: list[Atom]) -> None:
        first, last = self.places[group[0]], self.places[group[-1]]
        arguments = slice(first.arguments.start, last.arguments.stop)
        outputs = slice(first.outputs.start, last.outputs.stop)
        parameters = np.array(group[0].parameters, dtype=np.float64)
        slopes = np.zeros(_length(arguments))
        function = atom_kernel(group[0].kernel)
        self._emit(kernels.ATOM, outputs, arguments, slopes, parameters, function)

    def _lower_compiled_oracle(self, atom: HostAtom) -> bool:
        if not (self._compile_oracles and isinstance(atom, Oracle)):
            return False
        function = compiled_oracle(atom)
        if function is None:
            return False
        arguments, outputs = self.places[atom]
        entries = atom.size * _length(arguments)
        require_memory(8.0 * entries, f"the Jacobian of {atom}")
        self.compiled_oracles[len(self._instructions)] = atom
        jacobian, scales = np.zeros(entries), np.ones(atom.size)
        self._emit(kernels.ORACLE, outputs, arguments, jacobian, scales, function)
        return True

    def _lower_linear(self, expressions: Sequence[Expression]) -> slice:
        """Lay the expressions' rows side by side on the tape, and say where."""
        region = self._reserve(sum(expression.size for expression in expressions))
        offsets = np.concatenate([np.empty(0), *(each.offset for each in expressions)])
        self._emit(kernels.CONSTANT, region, region, offsets)
        row = region.start
        small, singles = [], []
        for expression in expressions:
            for block in expression.blocks:
                is_atom = isinstance(block.source, Atom)
                origin = self.places[block.source].outputs.start if is_atom else 0
                if block.is_one_entry:
                    singles.append((row, origin + block.start, block.scale))
                elif block.entries <= _MERGED_ENTRIES:
                    rows, columns, values = block.triplets()
                    small.append((rows + row, columns + origin, values))
                else:
                    self._lower_block(block, row, origin + block.start)
            row += expression.size
        if singles:
            rows, columns, values = map(np.array, zip(*singles, strict=True))
            small.append((rows, columns, values))
        if small:
            self._lower_triplets(*map(np.concatenate, zip(*small, strict=True)))
        return region

    def _lower_block(self, block: Block, row: int, column: int) -> None:
        target, source = slice(row, row + block.rows), slice(column, column + block.width)
        scale = np.ascontiguousarray(np.broadcast_to(block.scale, block.rows))
        matrix = block.matrix
        if matrix is None:
            self._emit(kernels.DIAGONAL, target, source, scale, scale)
        elif isinstance(matrix, np.ndarray):
            self._emit(kernels.DENSE, target, source, np.ascontiguousarray(matrix), scale)
        else:
            self._emit_sparse(target, source, matrix.data, scale, matrix.indptr, matrix.indices)

    def _lower_triplets(self, rows: Any, columns: Any, values: Array) -> None:
        if not len(rows):
            return
        order = np.lexsort((columns, rows))
        target = slice(rows.min(), rows.max() + 1)
        starts = np.searchsorted(rows[order], np.arange(target.start, target.stop + 1))
        scale = np.ones(_length(target))
        self._emit_sparse(target, slice(0, 0), values[order], scale, starts, columns[order])

    def _emit_sparse(
        self, target: slice, source: slice, values: Array, scale: Array, starts: Any, columns: Any
    ) -> None:
        starts = np.ascontiguousarray(starts, dtype=np.int64)
        columns = np.ascontiguousarray(columns, dtype=np.int32)
        values = np.ascontiguousarray(values, dtype=np.float64)
        self._emit(kernels.SPARSE, target, source, values, scale, starts, columns)

    def _emit(self, kind: int, target: slice, source: slice, *operands: Any) -> None:
        if not _length(target):
            return
        self._kept_alive.extend(operands)
        fields = [kind, target.start, _length(target), source.start, _length(source)]
        for operand in operands:
            is_array = isinstance(operand, np.ndarray)
            fields.append(kernels.address(operand) if is_array else operand.address)
        self._instructions.append(fields + [0] * (kernels.FIELDS - len(fields)))

    def _reserve(self, size: int) -> slice:
        self.length += size
        return slice(self.length - size, self.length)

    def _close_stage(self, host_atoms: tuple[HostAtom, ...]) -> None:
        first = self.stages[-1].stop if self.stages else 0
        self.stages.append(Stage(first, len(self._instructions), host_atoms))


def _levels(expressions: Sequence[Expression]) -> list[list[Atom]]:
    """The atoms by depth: each level uses only x and the levels before it."""
    depths: dict[Atom, int] = {}
    levels: dict[int, list[Atom]] = defaultdict(list)
    for atom in atoms_of(expressions):
        below = (depths[source] for source in sources(atom.args) if isinstance(source, Atom))
        depths[atom] = 1 + max(below, default=0)
        levels[depths[atom]].append(atom)
    return [levels[depth] for depth in sorted(levels)]


def _length(region: slice) -> int:
    return int(region.stop - region.start)
