"""Finding the atoms whose kernels are compiled when subgrad is first used."""

from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules

from subgrad.model.atoms.base import Atom


def compiled_atoms() -> list[type[Atom]]:
    """Every class of this package that has a kernel."""
    names = (module.name for module in iter_modules([str(Path(__file__).parent)]))
    members = (
        item for name in names for item in vars(import_module(f"{__package__}.{name}")).values()
    )
    kinds = (item for item in members if isinstance(item, type) and issubclass(item, Atom))
    return [kind for kind in dict.fromkeys(kinds) if kind.kernel is not None]
