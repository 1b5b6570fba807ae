"""Labels in a matplotlib panel, each where it covers no other."""

from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import printable

_DIRECTIONS = np.exp(2j * np.pi * (np.arange(12) + 1.5) / 12)
_NEAR = (5.0,)  # the distance of a minor label from its element, in points
_FAR = (7.0, 16.0, 28.0, 44.0, 64.0, 90.0)  # the distances that are tried for the other labels
_MARGIN = 2.5  # points
_LONGEST = 40  # characters


@attrs.frozen
class Label:
    """A text to place near a point of a panel."""

    text: str
    at: complex  # in the panel's data
    colour: str = "0.15"
    is_minor: bool = False  # it is left out unless there is room right beside its place


def add_labels(figure: Any, panel: Any, labels: Iterable[Label], crowd: Array) -> int:
    """Place the labels in their order, each where it hides no other label and few of the points in `crowd`.

    Return how many found no room, not counting minor ones. The figure's layout is fixed from here on.
    """
    if figure.get_layout_engine().__class__.__name__ == "ConstrainedLayoutEngine":
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
    labels = list(labels)
    pixels = figure.dpi / 72  # in a point
    frame = panel.get_window_extent()
    crowd = _in_pixels(panel, crowd)
    anchors = _in_pixels(panel, np.array([label.at for label in labels], complex))
    # Boxes, as their centres and half their sizes. Symbols that have a label stay in sight.
    centres = [at for at, label in zip(anchors, labels, strict=True) if not label.is_minor]
    halves = [(1 + 1j) * pixels] * len(centres)
    if legend := panel.get_legend():
        box = legend.get_window_extent()
        centres.append(complex(*(box.p0 + box.p1) / 2))
        halves.append(complex(*box.size / 2))
    left_out = 0
    for label, anchor in zip(labels, anchors, strict=True):
        text = _text(panel, label)
        margin = _MARGIN / 2 if label.is_minor else _MARGIN
        half = complex(*text.get_window_extent().size / 2) + (1 + 1j) * margin * pixels
        reach = np.repeat(_NEAR if label.is_minor else _FAR, len(_DIRECTIONS)) * pixels - _MARGIN * pixels
        way = np.resize(_DIRECTIONS, len(reach))
        edge = way / np.maximum(abs(way.real), abs(way.imag))
        spots = anchor + reach * way + edge.real * half.real + 1j * edge.imag * half.imag
        inside = _within(spots - complex(*(frame.p0 + frame.p1) / 2), complex(*frame.size / 2) - half)
        free = inside & ~_within(spots[:, None] - np.array(centres), half + np.array(halves)).any(axis=1)
        if not free.any():
            text.remove()
            if not label.is_minor:
                left_out += 1
            continue
        covered = _within(spots[:, None] - crowd[abs(crowd - anchor) < reach.max() + 2 * abs(half)], half).sum(axis=1)
        best = np.where(free, np.sqrt(covered) + reach / pixels / 15, np.inf).argmin()
        centres.append(spots[best])
        halves.append(half)
        x, y = panel.transData.inverted().transform([spots[best].real, spots[best].imag])
        text.set_position((x, y))
        if reach[best] > _FAR[0] * pixels:
            line = [label.at.real, x], [label.at.imag, y]
            panel.plot(*line, color=label.colour, linewidth=0.6, zorder=5, scalex=False, scaley=False)
    return left_out


def _text(panel: Any, label: Label) -> Any:
    words = printable(label.text)
    words = words if len(words) <= _LONGEST else f"{words[: _LONGEST // 2]}…{words[1 - _LONGEST // 2 :]}"
    box = {"boxstyle": "round,pad=0.18", "facecolor": "white", "edgecolor": label.colour, "linewidth": 0.6}
    style = {"fontsize": 7} if label.is_minor else {"fontsize": 8, "bbox": box}
    return panel.text(
        label.at.real, label.at.imag, words, color=label.colour, ha="center", va="center", zorder=6, **style
    )


def _in_pixels(panel: Any, points: Array) -> Array:
    return panel.transData.transform(np.c_[points.real, points.imag]) @ [1, 1j]


def _within(offset: Array, half: Any) -> Array:
    """Return whether each offset from the centre of a box lies inside it, given half its size as x + jy."""
    return (abs(offset.real) < np.real(half)) & (abs(offset.imag) < np.imag(half))
