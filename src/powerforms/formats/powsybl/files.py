"""Hand files to pypowsybl within our limits, and have it write them."""

import contextlib
import copy
import io
import logging
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from powerforms.basics import files
from powerforms.errors import InputError, import_extra

TEXT = (".raw", ".rawx", ".uct")
ENDINGS = (*TEXT, ".xiidm", ".iidm", ".jiidm", ".biidm", ".zip")
_WRITTEN = {".xiidm": "XIIDM", ".iidm": "XIIDM", ".jiidm": "JIIDM", ".biidm": "BIIDM", ".zip": "CGMES", ".uct": "UCTE"}
_WRITTEN |= {".raw": "PSS/E", ".rawx": "PSS/E", ".mat": "MATPOWER", ".ampl.zip": "AMPL"}
_IIDM_VERSIONS = rb"schema/iidm/(?:equipment/)?(\d+)_(\d+)", rb'"version"\s*:\s*"(\d+)\.(\d+)"'  # in XML and JSON


def library() -> ModuleType:
    """Import and return pypowsybl, without its warnings about optional packages."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)  # it tells of extras of its own that we do not use
    try:
        return import_extra("pypowsybl", "powsybl")
    finally:
        logging.disable(before)


def is_powsybl_network(source: Any) -> bool:
    """Return whether the source is a pypowsybl network, without importing the library."""
    return any(kind.__name__ == "Network" and kind.__module__.startswith("pypowsybl") for kind in type(source).__mro__)


def is_cgmes_folder(path: Path) -> bool:
    """Return whether the path is a folder with XML or zip files, as a CGMES model is."""
    return os.path.isdir(path) and bool(_files_in(path))  # noqa: PTH112


def _files_in(folder: Path) -> list[Path]:
    return sorted(file for file in folder.glob("*") if file.suffix.lower() in (".xml", ".zip") and file.name[0] != ".")


@contextlib.contextmanager
def refusals(subject: str) -> Iterator[None]:
    """Turn the library's errors within the block into an `InputError` of one line."""
    try:
        yield
    except library().PyPowsyblError as error:
        raise InputError(f"{subject}: {' '.join(str(error).split())[:300]}") from error


def members_of(path: Path) -> dict[str, bytes]:
    """Return the files of a grid by name: a single file, or those of a folder or an archive.

    A UCTE file is converted to plain UTF-8.
    """
    if path.suffix.lower() in TEXT and not path.is_dir():
        ending = path.suffix.lower()
        return {f"grid{ending}": files.read_text(path).encode() if ending == ".uct" else files.read_bytes(path)}
    paths = _files_in(path) if path.is_dir() else [path]
    found, room = dict[str, bytes](), files.MAX_FILE_BYTES
    for name, content in (member for file in paths for member in _unpacked(file.name, files.read_bytes(file), path)):
        room -= len(content)
        if room < 0:
            raise _too_large(path)
        name = Path(name).stem + Path(name).suffix.lower()
        if found.setdefault(name, content) != content:
            raise InputError(f"{path}: holds two different files named {name}")
    if not found:
        raise InputError(f"{path}: holds no grid")
    return found


def _unpacked(name: str, content: bytes, path: Path, depth: int = 2) -> Iterator[tuple[str, bytes]]:
    """Yield the name and content of a file, or of each file in it if it is an archive.

    Nested archives are unpacked too, since CGMES often comes as an archive of archives.
    """
    if not name.lower().endswith(".zip"):
        yield name, content
        return
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            entries = [
                entry for entry in archive.infolist() if not entry.is_dir() and Path(entry.filename).name[0] != "."
            ]
            if not depth or sum(entry.file_size for entry in entries) > files.MAX_FILE_BYTES:
                raise _too_large(path) if depth else InputError(f"{path}: its archives are nested too deep")
            for entry in entries:
                with archive.open(entry) as member:
                    yield from _unpacked(entry.filename, member.read(entry.file_size), path, depth - 1)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise InputError(f"{path}: not a readable zip archive ({error})") from None


def _too_large(path: Path) -> InputError:
    return InputError(f"{path}: unpacks to more than the limit of {files.MAX_FILE_BYTES // 2**20} MiB")


def load_members(members: dict[str, bytes], name: str) -> Any:
    """Load the files of a grid into a pypowsybl network."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, content)
    try:
        with refusals(f"{name}: pypowsybl cannot read it"):
            return library().network.load_from_binary_buffer(packed)
    except InputError:
        _refuse_newer_iidm(members, name)
        raise


def _refuse_newer_iidm(members: dict[str, bytes], name: str) -> None:
    """Raise an error that names the IIDM version of a file that is too new, which the library just calls invalid."""
    newest = library().network.get_export_parameters("XIIDM").default["iidm.export.xml.version"]
    for member, content in members.items():
        pattern = _IIDM_VERSIONS[member.endswith(".jiidm")]
        found = re.search(pattern, content[:4096].replace(b"\0", b""))  # without the zeros of UTF-16
        if found and (version := tuple(map(int, found.groups()))) > tuple(map(int, newest.split("."))):
            raise InputError(
                f"{name}: it is of IIDM version {version[0]}.{version[1]}, and pypowsybl {library().__version__} reads "
                f"up to {newest}. Upgrade pypowsybl, or save the grid with iidm.export.xml.version={newest}"
            ) from None


def copy_of(net: Any) -> Any:
    """Return a copy that a load flow may change, with its tables in the library's own units."""
    with refusals(f"{net.id}: pypowsybl cannot copy the network"):
        trial = copy.deepcopy(net)
    trial.per_unit = False
    return trial


def format_for(path: files.PathLike) -> str:
    """Return the name of the export format that the ending of the path selects."""
    name = Path(path).name.lower()
    for ending in sorted(_WRITTEN, key=len, reverse=True):
        if name.endswith(ending):
            return _WRITTEN[ending]
    raise InputError(f"{path}: the name of an export of this grid ends in {', '.join(_WRITTEN)}")


def exported(net: Any, path: files.PathLike, members: dict[str, bytes]) -> bytes:
    """Return the content to write to `path`, given the `members` that the network was read from.

    A format of several files goes into one archive.
    """
    kind, ending, options = format_for(path), Path(path).suffix.lower(), {}
    if kind == "PSS/E":
        options = {"psse.export.update": "false", "psse.export.raw-format": str(ending == ".raw").lower()}
    with refusals(f"cannot write {path}"):
        packed = net.save_to_binary_buffer(kind, options)
    with zipfile.ZipFile(packed, "a") as archive:
        first = archive.read(archive.namelist()[0])
        for name, content in members.items():
            if kind == "CGMES" and re.search(r"(EQ|TP)_?BD", name):  # the boundary, which the library leaves out
                archive.writestr(name, content)
    return packed.getvalue() if ending == ".zip" else first
