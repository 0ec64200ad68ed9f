"""Which column of a charging log is which, from its header and its content."""

import re
from collections.abc import Callable

import numpy as np

from evcs_gym.data import numbers, times
from evcs_gym.data.tables import TextTable, words
from evcs_gym.errors import InputError, suggest

ROLES = (
    "station",
    "port",
    "arrival",
    "start",
    "start_time",
    "end",
    "end_time",
    "duration",
    "energy",
    "timezone",
    "charging",
    "charging_end",
    "idle",
    "price",
    "cost",
)

# Patterns over `words(header)`, best first, in the main European languages.
_START = (
    r"plug(ged)? ?in|(?<!dis)(?<!de)conne(ct(?!or)|xion)|(?<!des)conexi|(?<!dis)conness|einge?steck|(?<!fra)tilkob",
    r"start|begin|anfang|\bdebut|inici|inizio|comienzo|aanvang|rozpocz|poczat|\b(from|von|desde|van|fra|created)\b",
    r"arriv|ankunft|llegada|chegada|aankomst|ankomst|entrada|check ?in",
)
_END = (
    r"plug(ged)? ?out|unplug|disconne|deconne|desconex|ausge?steck|abge?steck|frakob",
    r"depart|abfahrt|salida|partenza|vertrek|saida|check ?out",
    r"\bend|ende\b|beendet|stop|\bfi(n|ne|m|nal|nish\w*)\b|termin|\beind|slut|koniec|zakoncz|\b(to|bis|until|hasta|tot|til)\b",
    r"done|complet",
)
_WHEN = (
    r"\b(date|datum|dato|data|fecha|day|tag|jour|dia|time|timestamp|datetime|zeit\w*|uhrzeit|heure|hora|ora|tijd|tid)\b"
)
_LENGTH = r"dur(ation|ee|acion|acao|ata)|dauer|duur|varighe|trwania|\bstay|\bdwell|\blength"
_SPAN = rf"{_LENGTH}|time|zeit|temps|tiempo|tempo|tijd|tid\b|\b(hours|hrs|minutes|mins?|seconds|secs?)\b"
_CHARGING_ONLY = r"charg(e|ing)|lade|\bcarga|recarga|ricarica|laad|active"
_NOT_A_STAY = r"idle|wait|categor|zone|avail|request|remain|blockier"
_DURATION = (
    rf"^(?=.*({_SPAN})).*(total|plug|connec|connex|park|session|\bstay|dwell|stand|steck|gesamt|occup)",
    rf"^(?!.*({_CHARGING_ONLY})).*({_LENGTH})",
    rf"^(?=.*({_SPAN})).*({_CHARGING_ONLY})",
    r"^(hours|minutes|seconds|time|temps|tiempo|tempo)\b",
)
_ENERGY_WORD = r"\b[km]?wh\b|kwh|energ|consum|consom|verbrauch|verbruik|forbru|lademenge|volume|kilowatt"
_NOT_ENERGY = (
    r"request|price|cost|\bfee|\brate\b|tarif|prei|prix|prezz|precio|prijs|pris|kost|\bper\b|\bpro\b|capac|batter|saving|"
    r"meter ?(start|stop|end)|zahler|\bsoc\b|remain|avail|\bunit\b|\btype\b|\bmax|\b(eur|usd|gbp|chf|nok)\b"
)
_ENERGY = (
    rf"^(?=.*({_ENERGY_WORD})).*(deliver|total|consum|charged|dispens|geladen)",
    r"energ|lademenge",
    _ENERGY_WORD,
)
_PLACE = r"\bsite\b|standort|location|locatie|garage|emplacement|ubicaci|\blieu\b|\bsito\b|\blocal\b|car ?park|\bhub\b"
_UNIT = r"station|stasjon|estaci|estaca|stazion|stacja|borne|saule|laadpaal|colonnina|cargador|posto"
_POINT = (
    r"charg(e|ing) ?(point|box)|charger|\bcp ?(id)?\b|\bcpid|evse|ladepunkt|ladepunt|laadpunt|\bpdc\b|point de|punto de"
)
_STATION = (_PLACE, _UNIT, _POINT, r"address|adresse|direcci|indirizzo|\badres")
_PORT = (r"connect(or|eur)|conector|connettore|\bport\b|\bplug\b|socket|outlet|anschluss|stecker|\bprise\b|\bccs\b",)
_NOT_A_NAME = (
    r"type|typ\b|model|power|\bkw\b|zone|zip|post(al|code)|\b(lat|lon)\w*|count\b|status|city|state|owner|categor"
)
_PERSONAL = (
    r"user|driver|customer|member|client|kunde|nutzer|fahrer|utilisateur|usuario|utente|gebruiker|bruker|rfid|card|karte|"
    r"badge|token|mail|phone|vehicle|\bvin\b|plate|kennzeichen|account|home|billing|\b(ip|mac)\b"
)
_ZONE = r"^(time ?zone|tz|zeitzone)$|(start|begin).*(time ?zone|\btz\b)"
_PRICE_WORD = r"price|tarif|prei[sz]|\bprix|prezzo|precio|preco|prijs|\bpris|\bcena|\brate\b"
_COST_WORD = r"\bcosts?\b|kost|\bcout|\bcost[eo]|custo\b|\bfees?\b|amount|paid|revenue|betrag|montant|importe?\b"
_NOT_PAID = r"saving|wholesale|market|spot|purchase|\b(id|type|name)$|idle|park|overstay|reserv|fixed|refund"
_PRICE = (rf"^(?=.*({_PRICE_WORD}|{_COST_WORD})).*\b(per|pro|par|por|unit|kwh)\b", rf"^(?!.*total).*({_PRICE_WORD})")
_COST = (rf"^total ({_COST_WORD}|{_PRICE_WORD})", rf"^(?=.*total).*({_COST_WORD}|{_PRICE_WORD})", _COST_WORD)
_ANY = re.compile(
    "|".join((_PRICE_WORD, _COST_WORD, *_START, *_END, _WHEN, _SPAN, _ENERGY_WORD, *_STATION, *_PORT, _ZONE))
)


def may_matter(header_words: str) -> bool:
    """Personal columns are not even read."""
    return bool(_ANY.search(header_words)) and not re.search(_PERSONAL, header_words)


def choose_columns(table: TextTable) -> dict[str, str]:
    """Role → header. `start_time` and `end_time` are times of day kept apart from their dates."""
    for role in table.hints.columns:
        if role not in ROLES:
            raise InputError(f"unknown column role {role!r}; {suggest(role, ROLES)}")
    kinds = {header: times.kind_of(table, header) for header in table.cells}
    chosen: dict[str, str] = {role: header for role in ROLES if (header := table.named(role))}

    def pick(role: str, patterns: tuple[str, ...], suits: Callable[[str], object], unless: str = "$^") -> None:
        if role in chosen or role in table.hints.columns:
            return
        free = [h for h in table.cells if h not in chosen.values() and not re.search(unless, words(h))]
        for pattern in patterns:
            if found := [h for h in free if re.search(pattern, words(h)) and suits(h)]:
                chosen[role] = _only(table, role, found)
                return

    def moment(header: str) -> bool:
        return kinds[header] == "moment"

    def dated(header: str) -> bool:
        return kinds[header] in ("moment", "date")

    def clock(header: str) -> bool:
        return kinds[header] == "clock"

    def label(header: str) -> bool:
        return bool(table.sample(header)) and not (kinds[header] and not table.sample(header)[0].isdigit())

    not_a_time = rf"{_LENGTH}|{_ENERGY_WORD}|meter|zahler|\bid\b"
    pick("end", _END, moment, not_a_time)
    pick("end", _END, dated, not_a_time)
    pick("start", _START, moment, not_a_time)
    pick("start", (*_START, _WHEN), dated, not_a_time)
    if "start" not in chosen:
        raise table.lacks("start")
    if not moment(chosen["start"]):
        pick("start_time", (*_START, _WHEN), clock, f"{not_a_time}|{'|'.join(_END)}")
    if "end" not in chosen or not moment(chosen["end"]):
        pick("end_time", _END, clock, not_a_time)
    pick("arrival", _START[-1:], moment, not_a_time)
    pick("energy", _ENERGY, lambda h: numbers.is_numeric(table, h), _NOT_ENERGY)
    edges = r"start|begin|\bend|stop|" + _NOT_A_STAY
    pick("duration", _DURATION, lambda h: not dated(h) and _is_duration(table, h), edges)
    pick("charging", _DURATION[2:3], lambda h: charging_only(h) and not dated(h) and _is_duration(table, h), edges)
    pick("charging_end", (rf"^(?=.*({_CHARGING_ONLY})).*({'|'.join(_END[2:])})",), moment, not_a_time)
    pick("idle", (rf"^(?=.*({_SPAN})).*(idle|inacti)",), lambda h: not dated(h) and _is_duration(table, h), _COST_WORD)
    pick("price", _PRICE, lambda h: numbers.is_numeric(table, h), _NOT_PAID)
    pick("cost", _COST, lambda h: numbers.is_numeric(table, h), f"{_NOT_PAID}|{_ENERGY_WORD}")
    pick("timezone", (_ZONE,), table.sample)
    pick("station", _STATION, label, f"{_NOT_A_NAME}|{_SPAN}")
    pick("port", (_UNIT, _POINT, *_PORT), label, f"{_NOT_A_NAME}|{_SPAN}|{_same_thing(chosen.get('station'))}")
    return chosen


def charging_only(header: str) -> bool:
    """Whether a duration's header speaks of charging, not of being plugged in."""
    return bool(re.search(_CHARGING_ONLY, words(header))) and not re.search(_DURATION[0], words(header))


def _same_thing(station: str | None) -> str:
    """A station's id beside its name is no port."""
    return next((pattern for pattern in _STATION if station and re.search(pattern, words(station))), "$^")


def _is_duration(table: TextTable, header: str) -> bool:
    return numbers.is_numeric(table, header) or numbers.parse_spelled_durations(table, header) is not None


def _only(table: TextTable, role: str, found: list[str]) -> str:
    """Of equally good headers: a name before an id, local time before UTC, or any if all hold the same."""
    if role in ("charging", "charging_end", "idle", "price", "cost"):
        return found[0]
    if role in ("station", "port", "timezone"):
        return next((h for h in found if re.search(r"\b(name|nom|nombre|nome|naam|navn)\b", words(h))), found[0])
    if role != "energy" and role != "duration":
        found = [h for h in found if not re.search(r"\b(utc|gmt)\b", words(h))] or found
    elif role == "duration" or len({re.sub(r"\b[km]?wh\b", "", words(h)) for h in found}) == 1:
        found = found[:1]  # one quantity in two units, or a duration, which is checked against the times
    if any(not np.array_equal(table.cells[found[0]], table.cells[other]) for other in found[1:]):
        raise table.undecided(role, found)
    return found[0]
