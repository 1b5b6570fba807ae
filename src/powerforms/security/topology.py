"""What a security level asks of a model before any flow is solved."""

from powerforms.errors import InputError
from powerforms.formulations.model import Model
from powerforms.network.shapes import Meshed
from powerforms.security.outages import listed_outages


def secure_topologies(model: Model) -> None:
    """Give each topology the shape in which no outage splits it."""
    declared = model.declared
    if declared.security.level == "none":
        return
    if len(declared.posed_grids) > 1:
        raise InputError("security covers a model with one state of the grid, and this one has several")
    for topology in declared.topologies:
        network = topology.network
        if len(outages := listed_outages(network, declared.security.outages)[0]):
            if declared.is_radial or len(network.ties[0]):
                cause = "a radial grid survives no outage" if declared.is_radial else "some closings join islands"
                raise InputError(f"{cause}, so the security level {declared.security.level!r} does not apply")
            topology.shapes.append(meshed := Meshed(network, outages))
            if declared.formulation.kind != "exact":
                matrix, floor = meshed.small_cuts()
                if len(floor):
                    model.add("meshed", matrix @ topology.status >= floor)
