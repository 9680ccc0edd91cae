"""Named test problems: the paper's fifteen, and classical nonsmooth ones."""

from subgrad.catalog.entry import Entry
from subgrad.catalog.index import load, names

__all__ = ["Entry", "load", "names"]
