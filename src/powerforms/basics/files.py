"""Reading files as people save them, and writing files whole or not at all."""

import codecs
import io
import os
import secrets
import tempfile
from collections.abc import Iterator
from pathlib import Path

from powerforms.errors import InputError

PathLike = str | os.PathLike[str]

MAX_FILE_BYTES = 256 * 2**20
MAX_LINE_LENGTH = 4 * 2**20  # characters, in a table
_CHUNK_BYTES = 2**20

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike) -> bytes:
    """Return the content of a file. Raise `InputError` if it cannot be read or is too large."""
    try:
        with Path(path).open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            too_large = size > MAX_FILE_BYTES
            data = b"" if too_large else file.read(size + 1)
            if len(data) > size:  # a pipe states no size
                data += file.read(MAX_FILE_BYTES + 1 - len(data))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if too_large or len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
    return data


def read_text(path: PathLike) -> str:
    """Return the text of a file, decoded as `decoded` does."""
    return decoded(read_bytes(path))


def decoded(data: bytes) -> str:
    """Decode by byte-order mark, else as UTF-8, else as Windows-1252. Every line then ends in a line feed."""
    encoding = _likely_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252" if encoding == "utf-8" else encoding, "replace")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def decoded_lines(data: bytes, name: str) -> Iterator[str]:
    """Yield the lines of `decoded(data)` one by one, without their ends and without holding the whole text."""
    encoding, stream = _likely_encoding(data), io.BytesIO(data)
    if encoding == "utf-8" and not _is_utf8(data):
        encoding = "cp1252"
        stream.seek(len(codecs.BOM_UTF8) if data.startswith(codecs.BOM_UTF8) else 0)
    text = io.TextIOWrapper(stream, encoding, "replace", newline="")
    follows_return = False
    while line := text.readline(MAX_LINE_LENGTH + 1):
        if len(line) > MAX_LINE_LENGTH:
            raise InputError(f"{name}: a line is longer than the limit of {MAX_LINE_LENGTH:,} characters")
        if not (follows_return and line == "\r\n"):  # Python's csv module on Windows can end a line with both
            yield line.rstrip("\r\n").replace("\ufeff", "")
        follows_return = line.endswith("\r")


def _likely_encoding(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) // 4:
        return "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    return encoding


def _is_utf8(data: bytes) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(data), _CHUNK_BYTES):
            decoder.decode(data[start : start + _CHUNK_BYTES])
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def check_writable(path: PathLike) -> None:
    """Refuse a destination before the work that would fill it."""
    try:
        target = Path(path).resolve()
        if target.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: its folder does not exist")
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file")
        with tempfile.TemporaryFile(dir=target.parent, buffering=0) as trial:
            trial.write(b" ")
    except (OSError, RuntimeError) as error:  # the latter for a loop of links
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', error)}") from error


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Write beside the destination, then rename, so that a failure leaves the old file as it was."""
    check_writable(path)
    target = Path(path).resolve()
    draft = target.with_name(f".{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    finally:
        draft.unlink(missing_ok=True)
