"""Turning a file's bytes into text, also where they are not all UTF-8."""

import codecs
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from evcs_gym.errors import InputError, option

_MOST_STRAY_BYTES = 3  # a byte that is not UTF-8 and occurs more often is a letter of a code page
_NON_LATIN_CODE_PAGES = ["cp1251", "cp1253", "gb18030", "cp932"]
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")  # what Python's "surrogateescape" makes of an undecodable byte
_AS_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}
_LATIN_IN_UTF8 = re.compile(rb"\xc3[\x80-\xbf]|\xe2\x80[\x80-\xbf]")  # accented letters, dashes and quotation marks


class Decoded(NamedTuple):
    """A file's text, and what had to be guessed about it."""

    text: str
    note: str | None = None
    """A sentence for the user if the encoding is a guess."""
    stray_characters: str = ""
    """The characters made from rare bytes that are not UTF-8. They may be damage, and no letters."""


def decode_file(data: bytes, path: Path, encoding: str | None = None) -> Decoded:
    """Decode by the given encoding, or a byte-order mark, or as UTF-8, or else by the likeliest code page.

    Raises:
        InputError: If the given encoding is unknown or does not fit, or the file is not text.
    """
    encoding = encoding or _wide_encoding(data)
    try:
        decoded = Decoded(data.decode(encoding or "utf-8"))
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}; try utf-8, cp1252 or cp1250") from None
    except UnicodeDecodeError as error:
        if encoding:
            advice = f"give the right {option('encoding')}"
            raise InputError(f"{path}: byte {error.start} is not {encoding}; {advice}") from None
        decoded = _guess(data)
    control_characters = re.findall("[\0-\x08]", decoded.text[:2000])
    if len(control_characters) > 5:
        raise InputError(f"{path}: is not a table; give CSV, TSV, xlsx, JSON, JSON Lines or Parquet")
    # Old programs end a file with Ctrl-Z or pad it with zeros.
    return decoded._replace(text=decoded.text.lstrip("\ufeff").rstrip("\x1a").replace("\0", ""))


def _wide_encoding(data: bytes) -> str | None:
    """Return UTF-16 or UTF-32 if a byte-order mark or the many zero bytes show it."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    sample = data[:2000]
    if sample.count(0) > len(sample) / 4:
        return "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    return None


def _guess(data: bytes) -> Decoded:
    """Decode bytes that are not valid UTF-8.

    Unless whole words show another script, the invalid bytes are read as Windows-1252. Whatever is UTF-8 stays so,
    since files that were edited or joined hold both.
    """
    advice = f"if names look wrong, give {option('encoding')}."
    sample = data[:10_000_000].decode(errors="replace")
    mostly_utf8 = len(re.findall("[^\0-\x7f\ufffd]", sample)) > 5 * sample.count("\ufffd") > 0
    if not mostly_utf8 and (code_page := _non_latin_code_page(data[:1_000_000])):
        note = f"The file is not UTF-8 and was read as {code_page}; {advice}"
        return Decoded(data.decode(code_page, errors="replace"), note)
    if mostly_utf8 or data.startswith(codecs.BOM_UTF8) or _LATIN_IN_UTF8.search(data):
        escaped = data.decode("utf-8", "surrogateescape")
        note = f"The file is UTF-8 but for some bytes, which were read as cp1252; {advice}"
    else:
        escaped = data.decode("ascii", "surrogateescape")
        note = f"The file is not UTF-8 and was read as cp1252; {advice}"
    counts = Counter(_ESCAPED_BYTE.findall(escaped))
    rare = "".join(byte for byte, count in counts.items() if count <= _MOST_STRAY_BYTES)
    return Decoded(escaped.translate(_AS_WINDOWS_1252), note, rare.translate(_AS_WINDOWS_1252))


def _non_latin_code_page(data: bytes) -> str | None:
    """Return the code page that whole words outside ASCII suggest. Single letters cannot tell code pages apart."""
    # In Shift JIS, the second byte of a character may be an ASCII one.
    words = re.findall(rb"(?:[\x81-\x9f][\x40-\xfc]){3,}|[\x80-\xff]{4,}", data)
    if not words:
        return None
    from charset_normalizer import from_bytes

    match = from_bytes(b" ".join(words[:2000]), cp_isolation=_NON_LATIN_CODE_PAGES).best()
    return match.encoding if match else None
