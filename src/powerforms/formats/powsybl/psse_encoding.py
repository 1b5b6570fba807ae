"""Decode a PSS/E file, and encode its text again as it was saved, so that an export keeps the bytes of every name."""

import codecs

from powerforms.basics.files import decoded

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# Windows-1252 leaves five bytes undefined, which other code pages use. Each stands for the character of its number.
_WINDOWS = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_FROM_LATIN_1 = dict(enumerate(_WINDOWS))
_TO_LATIN_1 = {ord(character): byte for byte, character in enumerate(_WINDOWS)}


def text_of(content: bytes) -> str:
    """Return the text of a file, with a line feed at the end of each line."""
    if _encoding(content) == "cp1252":
        content = content.removeprefix(codecs.BOM_UTF8).decode("latin-1").translate(_FROM_LATIN_1).encode()
    return decoded(content)


def encoded_like(original: bytes, text: str) -> bytes:
    """Encode `text` with the encoding, the byte-order mark and the line ending of the file `original`."""
    encoding = _encoding(original)
    mark = next((mark for mark in _BYTE_ORDER_MARKS if original.startswith(mark)), b"")
    ending = next((ending for ending in ("\r\n", "\n", "\r") if ending.encode(encoding) in original), "\n")
    text = text.replace("\n", ending)
    if encoding == "cp1252":
        return mark + text.translate(_TO_LATIN_1).encode("latin-1")
    return mark + text.encode(encoding)


def _encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark) and encoding != "utf-8":
            return encoding
    if 0 in content[:2]:  # a PSS/E file starts with an ASCII character, so this is UTF-16 without its mark
        return "utf-16-le" if content[0] else "utf-16-be"
    try:
        content.decode()
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
