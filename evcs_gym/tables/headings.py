"""Headings and names in a form that is the same for every way of spelling them."""

import re
import unicodedata
from functools import lru_cache

from evcs_gym.io.text import unguard_cell

_UNIT = re.compile(r"(?<![A-Z])(kWh|MWh|kW|Wh|kVAr|kVA|kV|MVAr)(?![a-z])")
_WORD_START = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})")


@lru_cache(maxsize=4096)
def words(header: str) -> str:
    """Return a heading as lower-case words without accents.

    Example:
        >>> words("Énergie_totale(kWh)"), words("UTCTransactionStart")
        ('energie totale kwh', 'utc transaction start')
    """
    text = _WORD_START.sub(" ", _UNIT.sub(lambda unit: f" {unit[0].lower()} ", header))
    text = unicodedata.normalize("NFKD", text).casefold()
    text = "".join(c for c in text if not unicodedata.combining(c)).translate(str.maketrans("øłæ", "ola"))
    return re.sub(r"\b([km]) (wh?)\b", r"\1\2", " ".join(re.findall(r"[^\W_]+", text)))


def name_key(name: str) -> str:
    """Return what all spellings of a station's name share: case, spacing, Unicode form and a full stop do not count.

    Example:
        >>> name_key("Main  St.") == name_key("ＭＡＩＮ ST")
        True
    """
    text = unicodedata.normalize("NFKC", unguard_cell(name)).casefold()
    return " ".join(text.replace("\ufffd", "").split())[:200].removesuffix(".")
