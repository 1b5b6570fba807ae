"""Progress bars that appear only where there is a terminal to show them."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm.auto import tqdm


def progress_bar(items: Iterable[Any] | None = None, *, wanted: bool, **settings: Any) -> tqdm:
    """Return a bar that vanishes when it is done. Under pythonw.exe there is no `sys.stderr`, and so no bar."""
    shown = wanted and sys.stderr is not None
    return tqdm(items, leave=False, disable=None if shown else True, **settings)
