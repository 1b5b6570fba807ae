"""The order of the controls: everything that is set before an outage and that the flows after it depend on."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.network.data import Network


@attrs.frozen(eq=False)
class ControlLayout:
    """The named blocks of the vector of controls, which are also the columns of a matrix of sensitivities.

    This is the only place that knows where a block begins. Code that builds such a vector passes its blocks by name to
    `ordered`, and code that reads one indexes it with `layout[name]`.
    """

    sizes: Mapping[str, int]

    @classmethod
    def of(cls, network: Network, taps: int = 0, levers: int = 0) -> "ControlLayout":
        """Lay out the controls of a network with so many settings of `taps` and shunts, and of other `levers`."""
        units, buses = len(network.generators), len(network.buses)
        return cls(
            {
                "pg": units,
                "qg": units,
                "p_extra": buses,  # what the problem injects besides the generators
                "q_extra": buses,
                "w": buses,  # the squared voltage that a bus holds
                "va": buses,  # the angle that a slack holds
                "taps": taps,
                "levers": levers,  # what they inject is not part of "p_extra" and "q_extra"
                "z": len(network.branches),
            }
        )

    def __len__(self) -> int:
        return sum(self.sizes.values())

    def __getitem__(self, name: str) -> slice:
        start = 0
        for block, size in self.sizes.items():
            if block == name:
                return slice(start, start + size)
            start += size
        raise KeyError(name)

    def columns(self, name: str) -> Array:
        """Return the positions of a block's entries."""
        block = self[name]
        return np.arange(block.start, block.stop)

    def ordered(self, blocks: Mapping[str, Any]) -> list[Any]:
        """Put the blocks in order, ready to be stacked. Empty blocks need not be given, and are left out."""
        return [blocks[name] for name, size in self.sizes.items() if size]

    def split(self, values: Array) -> dict[str, Array]:
        """Cut a vector, or the columns of a matrix, into its named blocks."""
        return {name: values[..., self[name]] for name in self.sizes}

    def without_busbars(self, matrix: Array, parent: Array) -> Array:
        """Convert sensitivities in a grid with split buses to the controls of the grid before the splits.

        `parent` gives the original bus of each bus. A new busbar holds the voltage and the angle of its original bus,
        and has none of the problem's own injections.
        """
        blocks, buses = self.split(matrix), int(parent.max()) + 1
        for name in ("p_extra", "q_extra"):
            blocks[name] = blocks[name][:, :buses]
        for name in ("w", "va"):
            merged = blocks[name][:, :buses].copy()
            for busbar in range(buses, len(parent)):
                merged[:, parent[busbar]] += blocks[name][:, busbar]
            blocks[name] = merged
        return np.hstack(self.ordered(blocks))
