"""Headings in a form that is the same for every way of spelling them."""

import re
import unicodedata
from functools import lru_cache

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
    text = "".join(char for char in text if not unicodedata.combining(char)).translate(str.maketrans("øłæ", "ola"))
    return re.sub(r"\b([km]) (wh?)\b", r"\1\2", " ".join(re.findall(r"[^\W_]+", text)))
