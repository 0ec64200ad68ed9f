"""Map files in XML, which an editor may have saved in another encoding than the one that they declare."""

import re
from pathlib import Path

from evcs_gym.io import read_bytes
from evcs_gym.tables import formats


def start_of(path: Path) -> bytes:
    """Return the first bytes of a file, or none if it cannot be read."""
    try:
        with path.open("rb") as file:
            return file.read(4096)
    except OSError:
        return b""


def xml_text(path: Path) -> str:
    """Return a file's text, decoded by its byte-order mark or its content, without the XML declaration."""
    return re.sub(r"^\s*<\?xml\s[^>]*\?>", "", formats.decode(read_bytes(path), path), count=1)
