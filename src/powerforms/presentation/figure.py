"""The creation and saving of matplotlib figures."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from powerforms.basics.files import PathLike, check_writable, write_atomically
from powerforms.errors import InputError, import_extra

_DPI = 120
_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")


def check_picture(path: PathLike) -> None:
    """Refuse a destination, or a missing matplotlib, before the work that the picture shows."""
    import_extra("matplotlib", "plot")
    check_writable(path)
    if Path(path).suffix.lower()[1:] not in _FORMATS:
        raise InputError(f"{path}: the name of a picture ends in {', '.join('.' + name for name in _FORMATS)}")


@contextlib.contextmanager
def drawing(path: PathLike | None, width: float, height: float) -> Iterator[Any]:
    """Yield a figure that is saved to `path` on leaving. Without a path, the figure belongs to pyplot."""
    if path is not None:
        check_picture(path)
        make = import_extra("matplotlib.figure", "plot").Figure
    else:
        make = import_extra("matplotlib.pyplot", "plot").figure
    style = {
        "text.parse_math": False,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.formatter.useoffset": False,
    }
    with import_extra("matplotlib", "plot").rc_context(style):
        figure = make(figsize=(width, height), layout="constrained", dpi=_DPI if path else None)
        yield figure
        if path is not None:
            picture = io.BytesIO()
            figure.savefig(picture, format=Path(path).suffix.lower()[1:], dpi=_DPI)
            write_atomically(path, picture.getvalue())
