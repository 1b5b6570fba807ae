"""The units that the head or the cells of a column of periods may show."""

import re
from typing import Literal, NamedTuple

_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_SIGNS = {"€": "EUR", "euro": "EUR", "euros": "EUR", "$": "USD", "us$": "USD", "£": "GBP", "¥": "JPY"}
_SIGNS |= {"zł": "PLN", "kč": "CZK", "ft": "HUF", "lei": "RON", "r$": "BRL", "₹": "INR", "₩": "KRW", "₺": "TRY"}
_CURRENCY = r"[€$£¥]|us\$|euros?|eur|usd|gbp|chf|dkk|nok|sek|pln|czk|huf|ron|bgn|aud|cad|nzd|jpy|cny|inr|brl|zar"
_LOCAL_CURRENCY = r"[₹₩₺]|(?:r|a|c|nz)\$|kr\.?|zł|kč|ft|lei"  # in a head only within brackets, as they may end a name
_MONEY = re.compile(
    rf"(?P<currency>{_CURRENCY}|{_LOCAL_CURRENCY})?(?P<cents>ct|cents?|¢)?(?:(?:/|per)(?P<prefix>[kmg])wh)?"
)
_AT_THE_END = re.compile(
    rf"\s*[(\[](?P<bracketed>[^()\[\]]*)[)\]]$|(?:[ _,/]+in)?(?:[ _,/]+|(?=[%€$£¥]))"
    rf"(?P<bare>%|percent|pct|p\.?u\.?|[kmg](?:wh?|var?)|(?:{_CURRENCY}|ct)(?:[ _]*(?:/|per|_)[ _]*[kmg]wh)?)$",
    re.IGNORECASE,
)


class Unit(NamedTuple):
    """A unit of measurement, with the factor that converts it to the library's own."""

    kind: Literal["active", "reactive", "price", "money", "percent", "share", "other"]
    scale: float = 1.0  # to MW, Mvar, a price per MWh, or a plain factor
    currency: str = ""


def read_unit(text: str) -> Unit | None:
    """Return what a unit such as "kW" or "EUR/MWh" measures, or None if the text is no unit."""
    text = re.sub(r"[\s_]", "", re.sub(r"^in\s|(?<=[a-z])_(?=[kmg]wh$)", _per, text.strip().lower()))
    if text in ("%", "percent", "pct"):
        return Unit("percent", 0.01)
    if re.fullmatch(r"p\.?u\.?|perunit|-", text):
        return Unit("share")
    if power := re.fullmatch(r"([kmg]?)(w|var)", text):
        return Unit("active" if power[2] == "w" else "reactive", _PREFIXES[power[1]])
    if re.fullmatch(r"[kmg](?:wh|va|varh)|kv|ka|‰", text):
        return Unit("other")
    money = _MONEY.fullmatch(text)
    if money is None or not (money["currency"] or money["cents"]):
        return None
    currency = _SIGNS.get(money["currency"], (money["currency"] or "").upper())
    scale = 0.01 if money["cents"] else 1.0
    if money["prefix"]:
        return Unit("price", scale / _PREFIXES[money["prefix"]], currency)
    return Unit("other") if money["cents"] else Unit("money", currency=currency)


def _per(match: re.Match[str]) -> str:
    """Read the underscore of "eur_mwh" as "per", and drop the word "in"."""
    return "/" if match[0] == "_" and not match.string[: match.start()].endswith("per") else ""


def split_unit(head: str) -> tuple[str, str]:
    """Split a column header into its name and the unit at its end, which is empty if there is none."""
    found = _AT_THE_END.search(head, max(0, len(head) - 60))
    unit = (found["bracketed"] or found["bare"] or "") if found else ""
    return (head[: found.start()], unit.strip()) if found and read_unit(unit) else (head, "")
