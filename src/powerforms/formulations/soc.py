"""The second-order cone relaxation."""

from powerforms.formulations.lifted import Lifted


class SOC(Lifted):
    """Jabr's second-order cone relaxation, with angle limits and lifted nonlinear cuts.

    It is the `Lifted` model with nothing added. Its optimum is a lower bound on the AC cost.

    Parameters
    ----------
    lifted_cuts : bool, default True
        Whether to add the two lifted nonlinear cuts of Bestuzheva et al.

    Examples
    --------
    >>> import powerforms as pf
    >>> round(pf.OPF("pglib_opf_case5_pjm", pf.SOC()).solve().objective, -1)
    15000.0
    """
