"""Cuts in a file, where atoms go by keys; docs/formats.md describes it."""

import base64
import io
import json
import math
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from subgrad.arrays import Array, Indices
from subgrad.errors import ModelError
from subgrad.evaluate.watch import Witness
from subgrad.methods.bundle.kept import CutTable, KeptCuts
from subgrad.model.atoms.base import Atom, HostAtom
from subgrad.model.atoms.oracle import Oracle
from subgrad.model.fingerprint import fingerprint
from subgrad.model.graph import Values, atoms_of
from subgrad.model.layout import Layout, Slot
from subgrad.model.model import Model
from subgrad.solve.held_data import data_digests
from subgrad.solve.keyed import is_built_again

_ARRAYS = ("x", "owner", "values", "entries", "columns", "starts", "multipliers", "pool")


class SavedCuts:
    """A `CutTable` and its witnesses, as plain `arrays` and an `index` that JSON can hold.

    In the index an atom is its position among the keys, and an array its place in the pool.
    """

    def __init__(self, index: dict[str, Any], arrays: dict[str, Any]) -> None:
        self._index, self._arrays = index, arrays
        self.keys: list[str] = index["keys"]
        self.digests: dict[str, int] = index["digests"]
        self._layout = Layout([Slot(name, tuple(shape), s) for name, shape, s in index["slots"]])
        parts = arrays["entries"], arrays["columns"], arrays["starts"]
        self._slopes = sparse.csr_array(parts, shape=(len(arrays["owner"]), len(arrays["x"])))

    @classmethod
    def of(cls, kept: KeptCuts) -> "SavedCuts":
        table, model, pool = kept.table, kept.table.model, _Pool()
        keys = keys_of(model, model.layout)
        number = {atom: position for position, atom in enumerate(keys)}
        index = {
            "keys": list(keys.values()),
            "slots": model.layout.slots,
            "precision": table.precision,
            "signatures": [
                [(number[atom], output, weight) for (atom, output), weight in each.items()]
                for each in table.signatures
            ],
            "extras": [
                [(number[model.stated(a)], float(w), pool.add(item)) for a, (w, item) in e.items()]
                for e in table.extras
            ],
            "witnesses": [
                (pool.add(x), [(number[model.stated(a)], pool.add(v)) for a, v in values.items()])
                for x, values in _of_every_oracle(kept.witnesses, table)
            ],
            "digests": digests_of(keys),
            "learned": {name: pool.add(array) for name, array in kept.learned.items()},
        }
        slopes = table.slopes.data, table.slopes.indices.astype(np.int32), table.slopes.indptr
        arrays = table.x, table.owner, table.values, *slopes, table.multipliers, pool.joined()
        return cls(index, dict(zip(_ARRAYS, arrays, strict=True)))

    def encoded(self) -> str:
        """NumPy's zip file, which has checksums, as text."""
        index = np.frombuffer(json.dumps(self._index).encode(), np.uint8)
        np.savez(buffer := io.BytesIO(), index=index, **self._arrays)
        return base64.b64encode(buffer.getbuffer()).decode()

    @classmethod
    def decoded(cls, text: str) -> "SavedCuts":
        """Raises ValueError or KeyError if the text is damaged."""
        try:
            with zipfile.ZipFile(io.BytesIO(base64.b64decode(text, validate=True))) as archive:
                if any(member.compress_type for member in archive.infolist()):
                    raise ValueError("they are compressed")
                # Reading a member whole tests its checksum before its header is believed.
                members = (archive.read(f"{name}.npy") for name in ("index", *_ARRAYS))
                index, *arrays = (np.load(io.BytesIO(member)) for member in members)
            saved = cls(json.loads(index.tobytes()), dict(zip(_ARRAYS, arrays, strict=True)))
            saved._slopes.check_format()
        except (ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise ValueError(f"its cuts cannot be read ({error})") from None
        return saved

    def matched(self, model: Model) -> tuple[dict[Atom, str], CutTable, list[Witness]]:
        """The user's atoms that have a saved key, their cuts, and what they are to confirm."""
        layout, index = self._layout_for(model), self._index
        known, found = set(self.keys), {} if layout is None else keys_of(model, layout)
        keys = {atom: key for atom, key in found.items() if key in known and _is_testable(atom)}
        by_key = {key: atom for atom, key in keys.items()}
        atoms = {k: by_key[key] for k, key in enumerate(self.keys) if key in by_key}
        signatures = [
            {(atoms[k], output): weight for k, output, weight in each}
            if all(k in atoms for k, _, _ in each)
            else {}
            for each in index["signatures"]
        ]
        arrays, own = self._arrays, {model.stated(atom): atom for atom in model.atoms}
        chosen = np.flatnonzero([bool(signatures[each]) for each in arrays["owner"].tolist()])
        columns, variable = self._columns(model, layout), model.variable

        def point(x: Array) -> Array:
            return np.where(columns < 0, np.clip(0.0, variable.lower, variable.upper), x[columns])

        extras = [
            {own[atoms[k]]: (w, self._pooled(at)) for k, w, at in index["extras"][j] if k in atoms}
            for j in (chosen.tolist() if index["extras"] else ())
        ]
        witnesses = [
            Witness(
                point(self._pooled(x)),
                {atoms[k]: tuple(self._pooled(at)) for k, at in values if k in atoms},
            )
            for x, values in index["witnesses"]
        ]
        shared = np.flatnonzero(columns >= 0)
        entries = np.ones(len(shared)), (columns[shared], shared)
        moved = sparse.csr_array(entries, shape=(len(arrays["x"]), len(columns)))
        table = CutTable(
            model, point(arrays["x"]), signatures, arrays["owner"][chosen],
            arrays["values"][chosen], self._slopes[chosen] @ moved, arrays["multipliers"][chosen],
            extras, index["precision"],
        )  # fmt: skip
        return keys, table, witnesses

    def learned(self) -> dict[str, Array]:
        return {name: self._pooled(place) for name, place in self._index["learned"].items()}

    def table_of(self, oracle: Oracle) -> CutTable:
        """The cuts of one oracle that was built again, over the variables that it uses."""
        outputs = oracle.expression().shaped((oracle.size,))
        keys, table, _ = self.matched(Model(np.ones(oracle.size) @ outputs))
        if oracle not in keys:
            raise ModelError(f"{oracle} is not in the problem that was solved")
        if keys[oracle].removesuffix("0") + "1" in self.keys:
            raise ModelError(f"several saved oracles look like {oracle}; give each a name")
        return table

    def _pooled(self, place: Sequence[int]) -> Array:
        start, *shape = place
        return self._arrays["pool"][start : start + math.prod(shape)].reshape(shape)

    def _layout_for(self, model: Model) -> Layout | None:
        """What gives each of the model's variables its saved position, and no two the same."""
        if is_built_again(self._layout, model.layout):
            return model.layout
        positions = [self._layout.position_of_alike(each) for each in model.layout.variables]
        taken = [position for position in positions if position is not None]
        return self._layout if len(set(taken)) == len(taken) else None

    def _columns(self, model: Model, layout: Layout | None) -> Indices:
        """For each entry of the model's x its place in the saved one, or -1."""
        widths = (
            shape[0] * (shape[0] + 1) // 2 if symmetric else math.prod(shape)
            for _, shape, symmetric in self._layout.slots
        )
        spans, parts = list(pairwise([0, *accumulate(widths)])), []
        for each in model.layout.variables:
            position = None if layout is None else layout.position_of_alike(each)
            parts.append([-1] * each.width if position is None else np.arange(*spans[position]))
        return np.concatenate(parts)


def keys_of(model: Model, layout: Layout) -> dict[Atom, str]:
    """For each of the user's atoms, its fingerprint and which of the oracles that look alike."""
    keys: dict[Atom, str] = {}
    alike: Counter[str] = Counter()
    for atom in map(model.stated, model.atoms):
        key = fingerprint(atom, layout)
        if isinstance(atom, Oracle):
            keys[atom] = f"{key}#{alike[key]}"
            alike[key] += 1
        else:
            below = (keys[each] for each in atoms_of(atom.args) if isinstance(each, Oracle))
            keys[atom] = " ".join([key, *(each.partition("#")[2] for each in below)])
    return keys


def digests_of(keys: dict[Atom, str]) -> dict[str, int]:
    return data_digests({key: a.fn for a, key in keys.items() if isinstance(a, Oracle)})


def _is_testable(atom: Atom) -> bool:
    """Oracles have witnesses. Fingerprints miss the data of some other atoms, such as operators."""
    others = [] if isinstance(atom, Oracle) else [atom, *atoms_of(atom.args, _Oracles())]
    return not any(isinstance(a, HostAtom) and type(a).data is Atom.data for a in others)


class _Oracles:
    def __contains__(self, atom: object) -> bool:
        return isinstance(atom, Oracle)


def _of_every_oracle(witnesses: Sequence[Witness], table: CutTable) -> Iterable[Witness]:
    """A compiled loop leaves no witness of its oracles, so they are called here."""
    model, values = table.model, Values(table.x)
    oracles = {atom for atom in model.atoms if isinstance(atom, Oracle)}
    witnesses = [each for each in witnesses if each.values.keys() <= oracles]
    unseen = oracles.difference(*(each.values for each in witnesses))
    found: dict[Atom, Any] = {atom: (values.of(atom.expression()),) * 2 for atom in unseen}
    return [*witnesses, Witness(table.x, found)] if found else witnesses


class _Pool:
    """Small arrays end to end. An array's place is its start and then its shape."""

    def __init__(self) -> None:
        self._parts: list[Array] = [np.empty(0)]
        self._size = 0

    def add(self, numbers: Any) -> list[int]:
        array = np.asarray(numbers, float)
        self._parts.append(array.reshape(-1))
        self._size += array.size
        return [self._size - array.size, *array.shape]

    def joined(self) -> Array:
        return np.concatenate(self._parts)
