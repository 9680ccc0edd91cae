"""Saving Matplotlib's figures."""

import io
import os
from pathlib import Path
from typing import Any

from subgrad.atomic import write_atomically
from subgrad.errors import unknown_name
from subgrad.extras import require


def image_bytes(figure: Any, ending: str = "png") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=ending, dpi=110)
    return buffer.getvalue()


def save_figure(figure: Any, path: str | os.PathLike[str]) -> None:
    """Save in the format that the file's ending names."""
    write_atomically(path, image_bytes(figure, image_format(path)))


def image_format(path: str | os.PathLike[str]) -> str:
    """The format that the file's ending names, if Matplotlib is here and writes it."""
    known = require("matplotlib.backend_bases", "plot").FigureCanvasBase.get_supported_filetypes()
    ending = Path(path).suffix[1:].lower() or "png"
    if ending not in known:
        raise unknown_name("image format", ending, known)
    return ending
