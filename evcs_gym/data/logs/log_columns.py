"""Finding the role of each column of a charging log, from its heading and its values."""

import re
from collections.abc import Callable

import numpy as np

from evcs_gym.tables import numbers, times
from evcs_gym.tables.reader import TextTable, words

ROLES = (
    "station", "port", "arrival", "start", "start_time", "end", "end_time", "duration", "energy", "timezone",
    "charging", "charging_end", "idle", "price", "cost", "meter_start", "meter_end", "rating",
)  # fmt: skip
TYPICAL_KWH = (0.5, 450.0)
"""The median session of any real site lies between these."""

# The patterns are over `words(header)`, in the main European languages. A tuple of them has the best first.
_PLUGS_IN = (
    r"plug(ged)? ?in|(?<!dis)(?<!de)conne(ct(?!or)|xion)|(?<!des)conexi|(?<!dis)conness|einge?steck|(?<!fra)tilkob"
)
_BEGINS = (
    r"start|begin|anfang|\bdebut|inici|inizio|comienzo|aanvang|rozpocz|poczat|\b(from|von|desde|van|fra|created)\b"
)
_ARRIVES = r"arriv|ankunft|llegada|chegada|aankomst|ankomst|entrada|check ?in"
_START = (_PLUGS_IN, _BEGINS, _ARRIVES)
_UNPLUGS = r"plug(ged)? ?out|unplug|disconne|deconne|desconex|ausge?steck|abge?steck|frakob"
_DEPARTS = r"depart|abfahrt|salida|partenza|vertrek|saida|check ?out"
_STOPS = (
    r"\bend|ende\b|beendet|stop|\bfi(n|ne|m|nal|nish\w*)\b|termin|\beind|slut|koniec|zakoncz|"
    r"\b(to|bis|until|hasta|tot|til)\b"
)
_IS_DONE = r"done|complet"
_END = (_UNPLUGS, _DEPARTS, _STOPS, _IS_DONE)
_WHEN = (
    r"\b(date|datum|dato|data|fecha|day|tag|jour|dia|time|timestamp|datetime|zeit\w*|uhrzeit|heure|hora|ora|tijd|tid)\b"
)
_LENGTH = r"dur(ation|ee|acion|acao|ata)|dauer|duur|varighe|trwania|\bstay|\bdwell|\blength"
_SPAN = rf"{_LENGTH}|time|zeit|temps|tiempo|tempo|tijd|tid\b|\b(hours|hrs|minutes|mins?|seconds|secs?)\b"
_CHARGING_ONLY = r"charg(e|ing)|lade|\bcarga|recarga|ricarica|laad|\bactive"
_IDLE = r"idle|inacti|inakti|inattiv|leerlauf|overstay|\bno[nt] ?charg|post ?charg"
_NOT_A_STAY = rf"{_IDLE}|wait|categor|zone|avail|request|remain|blockier"
_TIME_PLUGGED_IN = rf"^(?=.*({_SPAN})).*(total|plug|connec|connex|park|session|\bstay|dwell|stand|steck|gesamt|occup)"
_TIME_CHARGING = rf"^(?=.*({_SPAN})).*({_CHARGING_ONLY})"
_END_OF_CHARGING = rf"^(?=.*({_CHARGING_ONLY})).*({_STOPS}|{_IS_DONE})"
_DURATION = (
    _TIME_PLUGGED_IN,
    rf"^(?!.*({_CHARGING_ONLY})).*({_LENGTH})",
    _TIME_CHARGING,
    r"^(hours|minutes|seconds|time|temps|tiempo|tempo)\b",
)
_ENERGY_WORD = r"\b[km]?wh\b|kwh|energ|consum|consom|verbrauch|verbruik|forbru|lademenge|volume|kilowatt"
_NOT_ENERGY = (
    r"request|price|cost|\bfee|\brate\b|tarif|prei|prix|prezz|precio|prijs|pris|kost|\bper\b|\bpro\b|capac|batter|saving|"
    r"meter.*(start|stop|end)|(start|stop|end).*meter|zahler|\bsoc\b|remain|avail|\bunit\b|\btype\b|\bmax|\b(eur|usd|gbp|chf|nok)\b"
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
_PRICE_WORD = r"price|tarif|preis|\bprix|prezzo|precio|preco|prijs|\bpris|\bcena|\brate\b"
_COST_WORD = r"\bcosts?\b|kost|\bcout|\bcost[eo]|custo\b|\bfees?\b|amount|paid|revenue|betrag|montant|importe?\b|bedrag"
_MONEY = rf"{_PRICE_WORD}|{_COST_WORD}|\b(eur|usd|gbp|chf|nok|vat|tax\w*)\b"
_NOT_PAID = (
    r"saving|wholesale|market|spot|purchase|\b(id|type|name|code)$|idle|park|overstay|reserv|fixed|refund|\bkw\b|\bmax"
)
_PRICE = (rf"^(?=.*({_PRICE_WORD}|{_COST_WORD})).*\b(per|pro|par|por|unit|kwh)\b", rf"^(?!.*total).*({_PRICE_WORD})")
_COST = (rf"^total ({_COST_WORD}|{_PRICE_WORD})", rf"^(?=.*total).*({_COST_WORD}|{_PRICE_WORD})", _COST_WORD)
_METER = r"meter|zahler|compteur|contador"
_RATING = (
    r"(connector|port|plug|charger|charge ?point|evse|current|power) ?(type|standard)|^model$|(rated|nominal) power"
)
_ANY = re.compile(
    "|".join((*_START, *_END, _WHEN, _SPAN, _ENERGY_WORD, *_STATION, *_PORT, _ZONE, _MONEY, _METER, _RATING))
)
_NOT_A_TIME = rf"{_LENGTH}|{_ENERGY_WORD}|{_METER}|\bid\b"
_EDGE = r"start|begin|\bend|stop"
_NOT_A_DURATION = f"{_EDGE}|{_NOT_A_STAY}|{_MONEY}"


def may_matter(header_words: str) -> bool:
    """Return whether a column could have a role. Columns about drivers and vehicles are not even read."""
    return bool(_ANY.search(header_words)) and not re.search(_PERSONAL, header_words)


def choose_columns(table: TextTable) -> dict[str, str]:
    """Return the heading of the column for each role that the log has.

    `start_time` and `end_time` are times of day kept apart from their dates. The duration is a first choice, which
    `log_units` revises once it can compare the candidates with end − start.

    Raises:
        InputError: If there is no start, or several columns suit a role equally well.
    """
    table.check_roles(ROLES)
    kinds = {header: times.kind_of(table, header) for header in table.cells}
    chosen: dict[str, str] = {role: header for role in ROLES if (header := table.named(role))}

    def pick(role: str, patterns: tuple[str, ...], suits: Callable[[str], object], unless: str | None = None) -> None:
        _pick(table, chosen, role, patterns, suits, unless)

    def moment(header: str) -> bool:
        return kinds[header] == "moment"

    def dated(header: str) -> bool:
        return kinds[header] in ("moment", "date")

    def clock(header: str) -> bool:
        return kinds[header] == "clock"

    def numeric(header: str) -> bool:
        return numbers.is_numeric(table, header)

    def label(header: str) -> bool:
        sample = table.sample(header)
        return bool(sample) and (kinds[header] is None or sample[0].isdigit())  # an id may look like a Unix time

    pick("end", _END, moment, _NOT_A_TIME)
    pick("end", _END, dated, _NOT_A_TIME)
    pick("start", _START, moment, _NOT_A_TIME)
    pick("start", (*_START, _WHEN), dated, _NOT_A_TIME)
    if "start" not in chosen:
        raise table.lacks("start")
    if not moment(chosen["start"]):
        pick("start_time", (*_START, _WHEN), clock, f"{_NOT_A_TIME}|{'|'.join(_END)}")
    if "end" not in chosen or not moment(chosen["end"]):
        pick("end_time", _END, clock, _NOT_A_TIME)
    pick("arrival", (_ARRIVES,), moment, _NOT_A_TIME)
    pick("charging_end", (_END_OF_CHARGING,), moment, _NOT_A_TIME)
    pick("energy", _ENERGY, lambda header: _could_be_energy(table, header), _NOT_ENERGY)
    if "energy" not in chosen and "energy" not in table.hints.columns:
        pick("meter_start", (rf"^(?=.*({_METER})).*({_BEGINS})",), numeric)
        pick("meter_end", (rf"^(?=.*({_METER})).*({_STOPS})",), numeric)
    if "meter_end" not in chosen:
        pick("energy", _ENERGY, numeric, _NOT_ENERGY)  # its unit check will say what is wrong with it
    if candidates := duration_candidates(table, chosen):
        chosen["duration"] = candidates[0]
    pick("price", _PRICE, numeric, _NOT_PAID)
    pick("cost", _COST, numeric, f"{_NOT_PAID}|time|energ")  # the whole before one of its parts
    pick("cost", _COST, numeric, _NOT_PAID)
    pick("timezone", (_ZONE,), table.sample)
    not_a_name = f"{_NOT_A_NAME}|{_SPAN}|{_MONEY}"
    pick("station", _STATION, label, not_a_name)
    level = next((pattern for pattern in _STATION if re.search(pattern, words(chosen.get("station", "")))), None)
    # A station's id beside its name is no port.
    pick("port", tuple(pattern for pattern in (_UNIT, _POINT, *_PORT) if pattern != level), label, not_a_name)
    pick("rating", (_RATING,), table.sample)
    return chosen


def duration_candidates(table: TextTable, chosen: dict[str, str]) -> list[str]:
    """Return the columns that could be the length of the stay, with the likeliest by its heading first."""
    if "duration" in table.hints.columns:
        return [chosen["duration"]] if "duration" in chosen else []
    taken = {header for role, header in chosen.items() if role != "duration"}
    free = [header for header in table.cells if header not in taken and not re.search(_NOT_A_DURATION, words(header))]
    ranked = dict.fromkeys(header for pattern in _DURATION for header in free if re.search(pattern, words(header)))
    return [header for header in ranked if _is_duration(table, header)]


def choose_parts_of_stay(table: TextTable, chosen: dict[str, str]) -> None:
    """Add the columns of the time charging and the time idle to `chosen`, once the duration is settled."""

    def charging(header: str) -> bool:
        return not re.search(r"plug|connec|park|\bstay", words(header)) and _is_duration(table, header)

    _pick(table, chosen, "charging", (_TIME_CHARGING,), charging, _NOT_A_DURATION)
    settled = "charging" in chosen or "charging" in table.hints.columns
    if not settled and charging_only(chosen.get("duration", "")):
        chosen["charging"] = chosen["duration"]
    idle_words = f"{_IDLE}|park" if "duration" in chosen else _IDLE  # OCPI calls the idle time the parking time
    idle = (rf"^(?=.*({_SPAN})).*({idle_words})",)
    _pick(table, chosen, "idle", idle, lambda header: _is_duration(table, header), f"{_EDGE}|{_MONEY}")


def charging_only(header: str) -> bool:
    """Return whether a duration's heading speaks of charging, and not of being plugged in."""
    text = words(header)
    return bool(re.search(_CHARGING_ONLY, text)) and not re.search(_TIME_PLUGGED_IN, text.replace("total", ""))


def names_the_stay(header: str) -> bool:
    """Return whether a heading plainly names a session's length, so that its values must agree with the times."""
    return bool(re.search(rf"{_LENGTH}|{_TIME_PLUGGED_IN}|{_TIME_CHARGING}", words(header)))


def _pick(
    table: TextTable,
    chosen: dict[str, str],
    role: str,
    patterns: tuple[str, ...],
    suits: Callable[[str], object],
    unless: str | None,
) -> None:
    """Give an open role to the free column that suits it and matches the earliest pattern, but not `unless`."""
    if role in chosen or role in table.hints.columns:
        return
    free = [header for header in table.cells if header not in chosen.values()]
    if unless:
        free = [header for header in free if not re.search(unless, words(header))]
    for pattern in patterns:
        if found := [header for header in free if re.search(pattern, words(header)) and suits(header)]:
            chosen[role] = _best_of(table, role, found)
            return


def _is_duration(table: TextTable, header: str) -> bool:
    if times.kind_of(table, header) in ("moment", "date"):
        # Seconds between 36,526 and 73,050 also look like a spreadsheet's dates.
        return numbers.is_numeric(table, header) and bool(re.search(rf"{_LENGTH}|\bsec|\bs$", words(header)))
    return numbers.is_numeric(table, header) or numbers.holds_spelled_durations(table, header)


def _could_be_energy(table: TextTable, header: str) -> bool:
    """Return whether a column's numbers have the size of sessions, and are not a meter's running total."""
    values = numbers.rough_sample(table, header)
    if not numbers.is_numeric(table, header) or not (values > 0).any():
        return False
    steps = np.diff(values)
    running = len(steps) >= 20 and max((steps > 0).mean(), (steps < 0).mean()) > 0.95
    scales = (1.0,) if "kwh" in words(header) else (1.0, 1e-3)
    typical = np.median(values[values > 0])
    return not running and any(TYPICAL_KWH[0] <= typical * scale <= TYPICAL_KWH[1] for scale in scales)


def _best_of(table: TextTable, role: str, found: list[str]) -> str:
    """Choose among equally good headings: a name before an id, local time before UTC, or any if all hold the same."""
    if role in ("station", "port"):
        names = [header for header in found if re.search(r"\b(name|nom|nombre|nome|naam|navn)\b", words(header))]
        return names[0] if names else found[0]
    if role == "energy":
        if len({re.sub(r"\b[km]?wh\b", "", words(header)) for header in found}) == 1:
            return found[0]  # one quantity in two units
    elif role in ("arrival", "start", "start_time", "end", "end_time"):
        for drawback in (r"\b(utc|gmt)\b", _CHARGING_ONLY):
            if better := [header for header in found if not re.search(drawback, words(header))]:
                found = better
    else:
        return found[0]
    if any(not np.array_equal(table.cells[found[0]], table.cells[other]) for other in found[1:]):
        raise table.undecided(role, found)
    return found[0]
