"""Finding the rows that are bounds or ties, and which copies can be merged."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.model.atoms.base import Atom
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.block import Block
from subgrad.model.domains import affine_rows, has_no_atoms
from subgrad.model.graph import atoms_of, sources
from subgrad.model.model import Model


class ShortRows(NamedTuple):
    """The constraint rows at `places` are ``matrix @ x + offset``, with at most two entries."""

    places: Indices
    matrix: sparse.csr_array
    offset: Array
    is_equality: Array


class Side(NamedTuple):
    """Each variable's bound on one side, and the short row that gives it, or -1."""

    limit: Array
    row: Indices


def short_rows(model: Model) -> ShortRows | None:
    places, parts, first = [], [], 0
    for constraint in model.constraints:
        e = constraint.expression
        if e.blocks and has_no_atoms(e):
            rows = np.flatnonzero(sum(map(_entries_by_row, e.blocks)) <= 1 + constraint.is_equality)
            if len(rows):
                places.append(first + rows)
                parts.append(e if len(rows) == e.size else e.taken(rows, rows.shape))
        first += e.size
    if not parts:
        return None
    found = np.concatenate(places)
    return ShortRows(found, *affine_rows(parts, model.variable.size), model.equality_mask()[found])


def bounds_of(rows: ShortRows, lower: Array, upper: Array) -> tuple[Side, Side, Indices]:
    """Both sides, and the rows that they replace. Rows that cross stay, to prove the conflict."""
    single = np.flatnonzero(np.diff(rows.matrix.indptr) == 1)
    column, value = (a[rows.matrix.indptr[single]] for a in (rows.matrix.indices, rows.matrix.data))
    with np.errstate(over="ignore"):
        edge = 0.0 - rows.offset[single] / value

    def side(declared: Array, sign: float, is_used: Array) -> Side:
        own = np.flatnonzero(is_used & (rows.is_equality[single] | (sign * value > 0)))
        limit, row = sign * declared, np.full(len(declared), -1)
        np.minimum.at(limit, column[own], sign * edge[own])
        own = own[sign * edge[own] == limit[column[own]]][::-1]  # the first of equals wins
        row[column[own]] = single[own]
        return Side(sign * limit + 0.0, row)

    is_used = np.isfinite(edge)
    is_used &= (side(lower, -1.0, is_used).limit <= side(upper, 1.0, is_used).limit)[column]
    return side(lower, -1.0, is_used), side(upper, 1.0, is_used), single[is_used]


def ties_of(rows: ShortRows) -> tuple[Indices, Indices]:
    """The rows that say that two variables are equal, and those two in a row for each."""
    matrix = rows.matrix
    found = np.flatnonzero((np.diff(matrix.indptr) == 2) & rows.is_equality & (rows.offset == 0))
    entries = matrix.indptr[found, None] + np.arange(2)
    is_tie = matrix.data[entries].sum(axis=1) == 0
    return found[is_tie], matrix.indices[entries[is_tie]]


class Copies:
    """Classes of tied variables that can become one: x[j] is the entry `label[j]` of a shorter x.

    A tie's multiplier is the slope of the Lagrangian along one copy, and a cut in the shorter x
    has only the sum over the copies. So no cut may see two. An oracle of the objective has cuts of
    its own, and so has a constraint of oracles. The other atoms must see only the class's `root`,
    whose slope is never needed, unless a structured engine can take them: `has_shared_atoms`.
    """

    def __init__(self, model: Model, pairs: Indices, lower: Array, upper: Array) -> None:
        self._model, n = model, model.variable.size
        self._is_tied = np.bincount(pairs.reshape(-1), minlength=n) > 0
        self._seen: dict[Atom, Indices] = {}
        self.label = self.root = np.arange(n)
        self.has_shared_atoms = False
        if not len(pairs):
            return
        label, (others, *groups) = _classes(pairs, n), self._groups()
        views = [self.seen_by(atoms) for atoms in (others, *groups)]
        if len(np.unique(label[views[0]])) < len(views[0]):
            from subgrad.methods.conic.lowering.rewriter import unsupported

            below = atoms_of(each for atom in others for each in atom.args)
            self.has_shared_atoms = unsupported([*below, *others]) is None
        least, most = np.full(n, -np.inf), np.full(n, np.inf)
        np.maximum.at(least, label, lower)
        np.minimum.at(most, label, upper)
        is_apart = least > most
        for view in views[self.has_shared_atoms :]:
            classes, counts = np.unique(label[view], return_counts=True)
            is_apart[classes[counts > 1]] = True
        self.label = _classes(pairs[~is_apart[label[pairs[:, 0]]]], n)
        self.root = np.unique(self.label, return_index=True)[1]
        self.root[self.label[views[0]]] = views[0]

    def seen_by(self, atoms: list[Atom]) -> Indices:
        """The tied variables that these atoms of the model depend on."""
        for atom in atoms:
            if atom not in self._seen:
                below = [atom, *atoms_of(atom.args)]
                blocks = (block for each in below for e in each.args for block in e.blocks)
                used = _joined([_columns(b) for b in blocks if b.source is self._model.variable])
                self._seen[atom] = used[self._is_tied[used]]
        return _joined([self._seen[atom] for atom in atoms])

    def _groups(self) -> list[list[Atom]]:
        """The other atoms, and then the oracles of each kind of cut."""
        others: list[Atom] = []
        groups: list[list[Atom]] = []
        for position, e in enumerate(self._model.expressions):
            atoms = list(dict.fromkeys(each for each in sources([e]) if isinstance(each, Atom)))
            plain = [atom for atom in atoms if _is_plain(atom)]
            if not position:
                groups += [[atom] for atom in plain]
                others += [atom for atom in atoms if not _is_plain(atom)]
            elif len(plain) < len(atoms):
                others += atoms
            elif plain:
                groups.append(plain)
        return [others, *groups]


def _is_plain(atom: Atom) -> bool:
    return isinstance(atom, Oracle) and atom.travels and all(map(has_no_atoms, atom.args))


def _classes(pairs: Indices, n: int) -> Indices:
    """They are numbered in the order of their first members."""
    from scipy.sparse.csgraph import connected_components

    graph = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T.astype(np.int32))), shape=(n, n))
    return connected_components(graph, directed=False)[1].astype(np.intp)


def _joined(parts: list[Indices]) -> Indices:
    return np.unique(np.concatenate([np.empty(0, np.intp), *parts]))


def _entries_by_row(block: Block) -> Indices:
    if block.matrix is None:
        counts = np.ones(block.width, np.intp)
    elif isinstance(block.matrix, np.ndarray):
        counts = np.count_nonzero(block.matrix, axis=1)
    else:
        counts = np.diff(np.append(0, np.cumsum(block.matrix.data != 0))[block.matrix.indptr])
    return counts * (block.scale != 0)


def _columns(block: Block) -> Indices:
    if block.matrix is None:
        return block.start + np.arange(block.width)
    if isinstance(block.matrix, np.ndarray):
        return block.start + np.flatnonzero(block.matrix.any(axis=0))
    return block.start + block.matrix.indices.astype(np.intp)
