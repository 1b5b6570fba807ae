"""Find the elements of a source by what people call them: ids, names, either loosely typed, or bus numbers."""

import functools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

from powerforms.errors import InputError, some
from powerforms.network.contingency import Doubt, Numbered
from powerforms.network.data import Network
from powerforms.network.given import Id

Kind = Literal["branch", "unit", "bus", "assembly"]  # an assembly is a key of `Given.parts`

_WORDS = re.compile(r"[^\W\d_]+|\d+|\+|^-")
_SYNONYMS = {
    **dict.fromkeys(("generator", "unit", "machine", "g"), "gen"),
    **dict.fromkeys(("transformer", "xfmr", "t"), "trafo"),
    **dict.fromkeys(("l", "ln"), "line"),
    "br": "branch",
}
_KINDS = {"gen": ("unit",), "bus": ("bus",), **dict.fromkeys(("branch", "line", "trafo"), ("branch", "assembly"))}
_INDEXED = re.compile(r"(line|trafo|trafo3w|impedance):(\d+)")  # pandapower's branches


class Element(NamedTuple):
    """An element of a source, identified by its kind and its id."""

    kind: Kind
    id: Id

    @property
    def label(self) -> Id:
        """The id that is unique among elements of all kinds, where a bare number names a branch."""
        if isinstance(self.id, str) or self.kind == "branch":
            return self.id
        return f"{'gen' if self.kind == 'unit' else 'bus'}:{self.id}"


def branches_of(network: Network) -> list[Element]:
    """Return all branches of the source, whether in service or not."""
    given = network.given
    ids = *network.branches.id, *given.terminals, *given.out_of_service, *given.construction_cost, *given.names
    return [Element("branch", label) for label in dict.fromkeys(ids) if label not in given.parts]


def units_of(network: Network) -> list[Element]:
    """Return all units that the source could dispatch, whether in service or not."""
    given = network.given
    ids = *network.generators.id, *given.fixed_units, *given.dispatch, *given.voltage_setpoint, *given.unit_names
    return [Element("unit", label) for label in dict.fromkeys(ids)]


class Directory:
    """An index that finds elements by id, by name, or by a loosely typed form of either, in that order.

    A bare number names an element of the kind `bare`.
    """

    def __init__(self, network: Network, elements: Iterable[Element], bare: Kind) -> None:
        self.network, self.elements, self.bare = network, list(elements), bare
        self._by_id = {str(element.label).strip(): element for element in reversed(self.elements)}
        self._by_id |= {str(each.id): each for each in self.elements if each.kind == bare and isinstance(each.id, int)}

    def find(self, label: Id | Numbered) -> Element | None:
        """Return the element with this label, or None if there is none. Refuse a label that fits several elements."""
        if isinstance(label, Numbered):
            return self._numbered(label)
        text = str(label).strip()
        if text in self._by_id:
            return self._by_id[text]
        found = None if text.isdecimal() else self._by_name.get(text)
        found = found or list(dict.fromkeys(each for key in self._readings(text) for each in self._loose.get(key, ())))
        if len(found) > 1:
            raise InputError(f"{text!r} could be any of {some(each.label for each in found)}: give its id")
        return found[0] if found else self._after_its_kind(text)

    def with_id(self, label: Id) -> Element | None:
        """Return the element with exactly this id, or None if there is none."""
        return self._by_id.get(str(label).strip())

    def settle(self, doubts: Iterable[Doubt]) -> None:
        """Refuse a file in which a title, or the name beside a running number, turns out to be an entry."""
        ambiguous = set[str]()  # each is looked up only once, since it may fit very many elements
        for where, text, beside, buses in doubts:
            if text in ambiguous:
                continue
            try:
                element = self.find(text)
            except InputError:
                ambiguous.add(text)
                continue
            try:
                meant = element and beside and self.find(beside)
            except InputError:
                continue
            if element and buses:
                self._check_place(element, buses, where)
            elif element and beside is None:
                raise InputError(f"{where}: {text!r} could be a title or an entry; put the head 'id' above all entries")
            elif element and element != meant:
                raise InputError(f"{where}: {text!r} is {element.label}, but its id says {beside}; keep one column")

    def _check_place(self, element: Element, stated: tuple[int, ...], where: str) -> None:
        """Raise an error if the element is not at the buses that a row states.

        A bus may be stated by its number or index, or by a name that is a number.
        """
        given = self.network.given
        ends: tuple[Id, ...] = given.terminals.get(element.id, ()) if element.kind == "branch" else ()
        if element.kind == "unit" and element.id in given.unit_buses:
            ends = (given.unit_buses[element.id],)
        numbers = [str(end).removeprefix("bus:") for end in ends]
        readings = numbers, [given.bus_names.get(end) for end in ends]
        if ends and all(map(str.isdecimal, numbers)) and not any({*map(str, stated)} <= {*known} for known in readings):
            advice = "head circuit numbers 'circuit', and " * (len(stated) > 1)
            raise InputError(
                f"{where}: {'branch ' * isinstance(element.label, int)}{element.label} is at bus "
                f"{' and '.join(numbers)}, but the row says {' and '.join(map(str, stated))}; "
                f"{advice}remove a column that holds no ids of this grid"
            )

    def hint_on_numbers(self) -> str:
        """Return advice to append to an error message if the source has no bus numbers, or else an empty text."""
        known = self._in_order or self._psse_ids
        return "" if known else "; only a PSS/E or MATPOWER case has bus numbers, so list its ids instead"

    def examples(self) -> str:
        """Return a valid branch id and a valid unit id, as text for an error message."""
        first = {element.kind: element for element in reversed(self.elements)}
        shown = [first[kind] for kind in ("branch", "unit") if kind in first]
        return " or ".join(str(each.id if each.kind == self.bare else each.label).strip() for each in shown)

    def _after_its_kind(self, text: str) -> Element | None:
        """Return the element whose id follows a word such as "line" that is not part of the id, or else None."""
        word, *rest = re.split(r"[\s:]+", text, maxsplit=1)
        element = self._by_id.get(rest[0]) if rest else None
        kinds = _KINDS.get(_SYNONYMS.get(word.casefold(), word.casefold()), ())
        return element if element and element.kind in kinds else None

    def _names(self) -> Iterator[tuple[str, Element]]:
        given = self.network.given
        for element in self.elements:
            names = {"unit": given.unit_names, "bus": {}}.get(element.kind, given.names)
            if name := names.get(element.id):
                yield name.strip(), element

    @functools.cached_property
    def _by_name(self) -> dict[str, list[Element]]:
        """The elements by name. A name that the windings of a transformer share refers to the transformer."""
        found, parts = defaultdict(list), self.network.given.parts
        for name, element in self._names():
            found[name].append(element)
        owner = {part: Element("assembly", whole) for whole, members in parts.items() for part in members}
        known = set(self.elements)
        for name, elements in found.items():
            if len(elements) > 1:
                wholes = (owner[each.id] if owner.get(each.id) in known else each for each in elements)
                found[name] = list(dict.fromkeys(wholes))
        return dict(found)

    @functools.cached_property
    def _loose(self) -> dict[tuple[str, ...], list[Element]]:
        """The elements by normalised id or name. A bare index counts only if all branches are in one table."""
        found = defaultdict(list)
        indexed = {each: match for each in self.elements if (match := _INDEXED.fullmatch(str(each.id)))}
        one_table = len({match[1] for match in indexed.values()}) == 1
        for element in self.elements:
            found[_key(str(element.label))].append(element)
            if element.kind == "branch" and isinstance(element.id, int):
                for word in ("branch", "line", "trafo"):
                    found[word, str(element.id)].append(element)
        for element, match in indexed.items():
            found["branch", match[2]].append(element)
            if one_table:
                found[(match[2],)].append(element)
        for name, elements in self._by_name.items():
            found[_key(name)] += elements
        found.pop((), None)
        return dict(found)

    @staticmethod
    def _readings(text: str) -> list[tuple[str, ...]]:
        key = _key(text)
        return [key, (_SYNONYMS[key[0]], *key[1:])] if len(key) > 1 and key[0] in _SYNONYMS else [key]

    def _numbered(self, record: Numbered) -> Element | None:
        """Return the element with these bus numbers and this circuit id, or None if there is none.

        In a MATPOWER case, circuits and units are numbered in the order of their rows.
        """
        if not self._in_order:
            return self._from_psse(record)
        if record.kind == "bus":
            return self._by_id.get(f"bus:{record.buses[0]}")
        alike = self._in_order.get((record.kind, *sorted(record.buses)), [])
        if not record.circuit.isdecimal():
            return alike[0] if len(alike) == 1 else None
        number = int(record.circuit) if len(record.circuit) < 10 else 0
        return alike[number - 1] if 1 <= number <= len(alike) else None

    @functools.cached_property
    def _in_order(self) -> dict[tuple, list[Element]]:
        found, given = defaultdict[tuple, list[Element]](list), self.network.given
        for label, ends in given.terminals.items():
            if isinstance(label, int):
                found["branch", *sorted(ends)].append(Element("branch", label))
        for label, bus in given.unit_buses.items():
            if isinstance(label, int):
                found["unit", bus].append(Element("unit", label))
        return dict(found)

    def _from_psse(self, record: Numbered) -> Element | None:
        key = record.kind.replace("winding", "branch"), *sorted(record.buses), record.circuit * (record.kind != "bus")
        element, buses = self._psse_ids.get(key, (None, ()))
        if element is None or record.kind != "winding":
            return element
        windings = self.network.given.parts.get(element.id, ())
        return Element("branch", windings[buses.index(record.buses[0])]) if len(windings) == len(buses) else None

    @functools.cached_property
    def _psse_ids(self) -> dict[tuple, tuple[Element, list[int]]]:
        """The elements by their numbers in a RAW file, from pypowsybl's ids: L-1-2-1, T-1-2-3-1, B9-G1 and B9."""
        found = {}
        patterns = {
            "branch": r"(?:L|T|Sw)-(\d+-\d+)-([^:]{1,2})",
            "assembly": r"(?:T-|B)(\d+-\d+-\d+|\d+$)-?([^:]{0,2})",  # with substation data, a bus is one too
            "unit": r"B(\d+)-G(.{1,2})",
            "bus": r"B(\d+)()",
        }
        for element in self.elements:
            label = str(element.id).strip()
            multi_section = element.kind == "assembly" and label.startswith("L-")
            if match := re.fullmatch(patterns["branch" if multi_section else element.kind], label):
                buses = list(map(int, match[1].split("-")))
                kind = element.kind.replace("assembly", "branch" if len(buses) > 1 else "bus")
                found[kind, *sorted(buses), match[2].strip().upper()] = element, buses
        return found


def _key(text: str) -> tuple[str, ...]:
    """Return the words and numbers of a text, without case, spaces, punctuation and leading zeros."""
    return tuple(word.lstrip("0") or "0" for word in _WORDS.findall(unicodedata.normalize("NFKC", text).casefold()))
