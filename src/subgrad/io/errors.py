"""What the readers raise."""

from subgrad.errors import ModelError


class DataError(ModelError):
    """A data file cannot be read, or not in just one way."""


class LimitError(DataError):
    """A data file is past one of the limits in `subgrad.io.limits`."""


class TextCellError(DataError):
    """A column read as numbers holds something else."""
