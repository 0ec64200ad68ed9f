"""Reading and writing files safely: whole or not at all, with a format version, and with users' text kept as text."""

from evcs_gym.io import storage
from evcs_gym.io.files import (
    PathLike,
    check_writable,
    exclusive,
    file_name,
    free_name,
    read_bytes,
    read_toml,
    replacing,
    write_bytes,
    write_text,
)
from evcs_gym.io.storage import FORMAT_VERSION, plain
from evcs_gym.io.text import heading, printable, readable, write_csv
