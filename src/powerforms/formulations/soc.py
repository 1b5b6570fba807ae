"""The second-order cone relaxation."""

from powerforms.formulations.lifted import Lifted


class SOC(Lifted):
    """Jabr's relaxation with angle limits and lifted nonlinear cuts: the lifted model, with nothing added."""
