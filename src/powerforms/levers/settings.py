"""The settings that a lever offers: their ranges, their prices, and the power that they inject."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from powerforms.basics.arrays import Array
from powerforms.errors import InputError, some
from powerforms.network.given import Id

_PER_SETTING = ("lower", "upper", "given", "price_up", "price_down", "corrective")


def _as_ids(ids: Iterable[Any]) -> tuple[Id, ...]:
    if isinstance(ids, str) or not isinstance(ids, Iterable):
        raise InputError(f"ids is a list with a name for each setting, not {ids!r}")
    plain = tuple(label.item() if isinstance(label, np.generic) else label for label in ids)
    if odd := [repr(label) for label in plain if isinstance(label, bool) or not isinstance(label, int | str)]:
        raise InputError(f"the id of a setting is a whole number or a text, and these are neither: {some(odd)}")
    if len(set(plain)) < len(plain):
        raise InputError(f"these ids name several settings: {some({one for one in plain if plain.count(one) > 1})}")
    return plain


def _as_injections(injections: Iterable[Mapping[Any, complex]]) -> tuple[dict[Id, complex], ...]:
    wrong = InputError("injections is a list with one dict for each setting, from the id of a bus to MW + 1j * Mvar")
    if isinstance(injections, Mapping | str):
        raise wrong
    try:
        converted = tuple({bus: complex(power) for bus, power in each.items()} for each in injections)
    except (AttributeError, TypeError, ValueError):
        raise wrong from None
    if not np.isfinite([power for each in converted for power in each.values()]).all():
        raise InputError("injections holds a power that is not a finite number")
    return converted


@attrs.frozen(eq=False, kw_only=True)
class LeverSettings:
    """The settings of a lever in one grid. Each number may be one for all settings, or a list with one for each.

    Parameters
    ----------
    ids : list of int or str
        A name for each setting, under which the result lists it.
    injections : list of dict
        For each setting, the power that one `unit` of it injects, as MW + 1j * Mvar by the id of the bus. Reducing a
        load is a positive injection.
    lower, upper : float or list of float
        The finite range of each setting, which holds before and after an outage.
    given : float or list of float, default 0
        The setting in the grid as given. Only the change from this value is injected and priced.
    unit : str, default "MW"
        The unit of the settings, for the result.
    price_up, price_down : float or list of float, default 0
        What one unit above `given`, and one unit below it, add to the objective in an hour. Either may be negative.
        Their sum may not be, if the range reaches to both sides of `given`.
    preventive : bool, default True
        Whether the plan may change the settings in the intact grid.
    corrective : float or list of float, default 0
        How far each setting may move after an outage, from where the plan has it. The slack takes up the change in
        active power. Such a move is free of cost, and is kept as small as possible.
    integer : bool, default False
        Whether the settings take whole values only. Those cannot be corrective.

    Examples
    --------
    >>> import powerforms as pf
    >>> shed = pf.LeverSettings(ids=["mill"], injections=[{3: 1 + 0.3j}], lower=0, upper=40, price_up=900)
    >>> len(shed)
    1
    """

    ids: Sequence[Id] = attrs.field(converter=_as_ids)
    injections: Sequence[Mapping[Id, complex]] = attrs.field(converter=_as_injections)
    lower: ArrayLike
    upper: ArrayLike
    given: ArrayLike = 0.0
    unit: str = "MW"
    price_up: ArrayLike = 0.0
    price_down: ArrayLike = 0.0
    preventive: bool = True
    corrective: ArrayLike = 0.0
    integer: bool = False

    def __len__(self) -> int:
        return len(self.ids)

    def __attrs_post_init__(self) -> None:
        if len(self.injections) != len(self):
            raise InputError(f"injections has {len(self.injections)} entries for {len(self)} settings")
        if not isinstance(self.unit, str):
            raise InputError(f"unit is a text, such as 'MW', not {self.unit!r}")
        for name in ("preventive", "integer"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} is True or False, not {getattr(self, name)!r}")
        for name in _PER_SETTING:
            self._refuse_other_order(name)
        lower, upper, given, price_up, price_down, corrective = (numbers_of(self, name) for name in _PER_SETTING)
        if np.asarray(self.corrective).dtype == bool and corrective.any():
            raise InputError("corrective says how far a setting may move after an outage: give a number, or inf")
        self._refuse(~np.isfinite([lower, upper, given]).all(axis=0), "need a finite lower, upper and given value")
        self._refuse((given < lower) | (given > upper), "need lower ≤ given ≤ upper")
        self._refuse(~np.isfinite([price_up, price_down]).all(axis=0), "need finite prices")
        self._refuse(
            (lower < given) & (given < upper) & (price_up + price_down < 0),
            "can move both ways and have prices whose sum is negative, which makes the cost concave",
        )
        self._refuse(~(corrective >= 0), "need a corrective range of zero or more")
        if self.integer:
            self._refuse(given != given.round(), "are integer, and need a whole given value")
            self._refuse(corrective > 0, "are integer, which does not work together with corrective")

    def _refuse_other_order(self, name: str) -> None:
        """Refuse a Series that would mean one thing by its labels and another by its positions."""
        values = getattr(self, name)
        if isinstance(values, pd.Series) and set(values.index) == set(self.ids) and tuple(values.index) != self.ids:
            raise InputError(
                f"{name} is a Series whose index has the ids in another order: pass .loc[ids] to match it by id, or "
                ".to_numpy() to match it by position"
            )

    def _refuse(self, is_wrong: Any, reason: str) -> None:
        if is_wrong.any():
            raise InputError(f"the settings {some(self.ids[at] for at in np.flatnonzero(is_wrong).tolist())} {reason}")


def numbers_of(settings: LeverSettings, name: str) -> Array:
    """Return a field as an array with one number for each setting."""
    try:
        return np.broadcast_to(np.asarray(getattr(settings, name), float), len(settings))
    except (TypeError, ValueError):
        raise InputError(f"{name} is one number, or one for each of the {len(settings)} settings") from None
