"""The version of subgrad."""

__version__ = "0.1.0"
