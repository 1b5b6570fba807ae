"""A MATPOWER case as checked tables, whether it came from `.m`, `.mat` or a PYPOWER dict."""

import contextlib
import io
import zlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy.io

from powerforms.basics.arrays import Array
from powerforms.basics.files import MAX_FILE_BYTES, PathLike, read_bytes
from powerforms.errors import InputError
from powerforms.formats.matpower.columns import COLUMNS, REQUIRED_WIDTH
from powerforms.formats.matpower.fields import row_names, tap_range_field, unread_fields
from powerforms.formats.matpower.text import Table
from powerforms.network.assemble import check_size

_LARGEST = 1e30


class TapRangeTable(NamedTuple):
    """PowerModels' ranges of taps as the case states them. They are checked only when taps are asked for."""

    field: str
    values: Array
    headings: Sequence[str]


@attrs.frozen(eq=False)
class Case:
    """The tables of a MATPOWER case, with the names and lines that messages need."""

    name: str
    base_mva: float
    tables: dict[str, Table]
    unread: tuple[str, ...] = ()  # the fields that hold data and are not read
    names: Mapping[str, Mapping[Any, str]] = attrs.Factory(dict)  # by table and 1-based row
    headings: Mapping[str, Sequence[str]] = attrs.Factory(dict)  # of the columns, where the file names them
    tap_ranges: TapRangeTable | None = None

    def __getitem__(self, table: str) -> Array:
        return self.tables[table].values

    @property
    def is_for_powermodels(self) -> bool:
        """Whether the case has a bus of type 0, which PowerModels corrects and MATPOWER refuses."""
        return bool((self.column("bus", "BUS_TYPE") == 0).any())

    def column(self, table: str, name: str) -> Array:
        """Return a column by its MATPOWER name, or zeros if the table is too narrow to have it."""
        values, index = self[table], COLUMNS[table].index(name)
        return values[:, index] if index < values.shape[1] else np.zeros(len(values))

    def where(self, table: str, row: int) -> str:
        """Return the file, line, table and row number of a row, for a message."""
        lines = self.tables[table].lines
        return f"{self.name}{'' if lines is None else f', line {lines[row]}'}, {table} row {row + 1}"

    def require(self, table: str, holds: Array, field: str, cause: str) -> None:
        """Refuse the first row where `holds` is false. `cause` may quote the field's `{value}`."""
        for row in np.flatnonzero(~holds)[:1]:
            value = f"{self.column(table, field)[row]:.15g}"
            raise InputError(f"{self.where(table, row)}, {field}: {cause.format(value=value)}")

    def require_numbers(self, table: str, rows: Array, finite: str, limits: str = "") -> None:
        """Raise an error unless, in `rows`, the `finite` columns are finite and the `limits` columns are not NaN."""
        for field in finite.split():
            holds = abs(self.column(table, field)) < _LARGEST
            self.require(table, holds | ~rows, field, "{value} is not a usable number")
        for field in limits.split():
            self.require(table, ~np.isnan(self.column(table, field)) | ~rows, field, "NaN is not a limit")

    def require_order(self, table: str, rows: Array, low: str, high: str) -> None:
        """Raise an error unless, in `rows`, the columns `low` and `high` are a usable minimum and maximum."""
        lower, upper = self.column(table, low), self.column(table, high)
        self.require(table, (lower <= upper) | ~rows, low, f"the minimum {{value}} is above {high}")
        self.require(table, (lower < _LARGEST) | ~rows, low, "{value} is not a usable minimum")
        self.require(table, (upper > -_LARGEST) | ~rows, high, "{value} is not a usable maximum")


def case_from_fields(fields: Mapping[str, Any], name: str, columns: Mapping[str, Sequence[str]] | None = None) -> Case:
    """Check the fields of a MATPOWER file or a PYPOWER dict, and return them as a case."""
    missing = [key for key in ("baseMVA", "bus", "gen", "branch") if key not in fields]
    if missing:
        raise InputError(f"{name}: not a complete MATPOWER case: it has no {', '.join(missing)}")
    columns = columns or {}
    unread = tuple(unread_fields(fields, columns, name))
    base = _table(fields["baseMVA"], "baseMVA", name).values
    if base.size != 1 or not 1e-9 < base.item() < 1e12:
        raise InputError(f"{name}: baseMVA must be one positive number")
    tables = {key: _table(fields.get(key, []), key, name) for key in COLUMNS}
    _drop_results_of_version_1(fields, tables)
    for key in ("storage", "switch", "ne_branch"):
        if (heads := [head.upper() for head in columns.get(key, ())]) and len(tables[key].values):
            if sorted(heads) != sorted(COLUMNS[key]) or len(heads) != tables[key].values.shape[1]:
                raise InputError(f"{name}: the columns of {key} must be {' '.join(COLUMNS[key]).lower()}, in any order")
            tables[key].values = tables[key].values[:, [heads.index(head) for head in COLUMNS[key]]]
    names = {key: row_names(fields, key, len(tables[key].values)) for key in ("bus", "gen", "branch")}
    case = Case(name, base.item(), tables, unread, names, columns, _tap_range_table(fields, columns, name))
    check_size(len(case["bus"]), name)
    for key, width in REQUIRED_WIDTH.items():
        if len(case[key]) and case[key].shape[1] < width:
            raise InputError(f"{case.where(key, 0)}: {case[key].shape[1]} columns, where {width} are needed")
    return case


def _tap_range_table(
    fields: Mapping[str, Any], columns: Mapping[str, Sequence[str]], name: str
) -> TapRangeTable | None:
    if (field := tap_range_field(fields, columns)) is None:
        return None
    values = np.zeros(0)
    with contextlib.suppress(InputError):
        values = _table(fields[field], field, name).values
    return TapRangeTable(field, values, columns.get(field, ()))


def _drop_results_of_version_1(fields: Mapping[str, Any], tables: dict[str, Table]) -> None:
    """Remove the result columns of a solved case of version 1.

    They stand where version 2 has capability curves and angle limits.
    """
    gen, branch = tables["gen"], tables["branch"]
    version = fields.get("version")
    version = version.values if isinstance(version, Table) else version
    if version is None:
        is_version_1 = gen.values.shape[1] == 14 or (gen.values.shape[1] == 10 and branch.values.shape[1] == 15)
    else:
        is_version_1 = str(version).strip("[]'") in ("1", "1.", "1.0")
    if is_version_1 and gen.values.shape[1] == 14:
        gen.values = gen.values[:, :10]
    if is_version_1 and branch.values.shape[1] in (15, 17):
        branch.values = branch.values[:, :11]


def read_mat(path: PathLike) -> dict[str, Any]:
    """Return the fields of the one case in a `.mat` file, saved as a struct or as separate variables."""
    data = read_bytes(path)
    _check_unpacked_size(data, path)
    try:
        content = scipy.io.loadmat(io.BytesIO(data), simplify_cells=True)
    except NotImplementedError:
        raise InputError(f"{path}: MAT-file version 7.3 is not supported; save it with -v7") from None
    except Exception as error:  # SciPy's reader reports damage through many types
        raise InputError(f"{path}: not a readable MAT-file ({error})") from None
    structs = [key for key, value in content.items() if isinstance(value, dict) and "bus" in value]
    if len(structs) > 1:
        raise InputError(f"{path}: holds several cases ({', '.join(structs)}); save one to a file")
    return content[structs[0]] if structs else {key: value for key, value in content.items() if key[:2] != "__"}


def _check_unpacked_size(data: bytes, path: PathLike) -> None:
    """Raise an error if a compressed MAT-file unpacks to more than the file size limit."""
    order: Any = "little" if data[126:128] == b"IM" else "big"
    position, room = 128, MAX_FILE_BYTES
    while position + 8 <= len(data):
        kind, size = (int.from_bytes(data[at : at + 4], order) for at in (position, position + 4))
        if kind == 15:
            try:
                room -= len(zlib.decompressobj().decompress(data[position + 8 : position + 8 + size], room + 1))
            except zlib.error:
                return  # the reader reports the damage
            if room < 0:
                raise InputError(f"{path}: unpacks to more than the limit of {MAX_FILE_BYTES // 2**20} MiB")
        position += 8 + size


def _table(value: Any, key: str, name: str) -> Table:
    table = value if isinstance(value, Table) else Table(value)
    try:
        values = np.atleast_2d(np.asarray(table.values))
        if values.ndim != 2 or values.dtype.kind in "US" or np.iscomplex(values).any():
            raise ValueError
        return Table(np.real(values).astype(float) if values.size else np.zeros((0, 0)), table.lines)
    except (ValueError, TypeError):
        raise InputError(f"{name}: {key} is not a rectangular table of real numbers") from None
