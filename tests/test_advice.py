"""Every flag that a refusal names is obeyed for that file, and following the advice ends the refusal."""

import functools
import re
import shlex
from pathlib import Path

import pytest

import evcs_gym.data
import planning.grid
from evcs_cli import main
from evcs_gym.errors import advising, option
from planning.traffic import Trips


def rows(header, row, count=12):
    """Fill in {day} from 13, {hour} and {k}."""
    return "\n".join([header, *(row.format(day=13 + k // 24, hour=k % 24, k=k + 1) for k in range(count))])


def log(header, row):
    return {"a.csv": "\n".join([header, *(row.format(day=day) for day in range(13, 25))])}


def hourly(header, row):
    return {"a.csv": rows(header, row, 72)}


def sunny(header, row):
    return {"a.csv": "\n".join([header, *(row.format(hour=hour, kw=3 * (15 < hour < 23)) for hour in range(24))])}


FIT = "fit a.csv --out x.toml"
PRICES = "grid TwoStations --prices a.csv --out x.toml"
SOLAR = "solar TwoStations --pv a.csv --out x.toml"
SITE = "site --net a.csv --trips t.csv --fast 1 --out x.toml"
STAY = "2024-01-{day} 10:00,2024-01-{day} 11:00"
LINKS, TRIPS = "from,to,km\n1,2,3\n", "origin,destination,trips\n1,2,50\n"
GOOD_LOG = log("start,end,kWh", STAY + ",9")

# Each case has a command, its files, and what the user knows: the column for each role, and each flag's value.
CASES = [
    (FIT, log("t0,t1,kWh", STAY + ",9"), {"start": "t0", "end": "t1"}),
    (FIT, log("start,end,energy a,energy b", STAY + ",9,8"), {"energy": "energy b"}),
    (FIT, log("start,end,kWh", STAY + ",9000"), {}),
    (FIT, log("start,duration", "2024-01-{day} 10:00,400"), {}),
    (FIT, log("start,end,duration (h),kWh", STAY + ",7,9"), {}),
    (FIT, log("start,end,duration (h),kWh", "2024-01-{day} 10:00,2024-01-{day},1,9"), {}),
    (FIT, log("start,at,minutes", "2024-01-{day},10:00,50"), {"start_time": "at"}),
    (FIT, log("start;minutes;kWh", "2024-01-{day} 10:00;50;9.500"), {}),
    (FIT, {"a.csv": "start,minutes\n01/02/2024 10:00,50\n"}, {}),
    (FIT, {"a.csv": "start,minutes,timezone\n2024-01-02 10:00,50,Europe/Oslo\n2024-01-03 10:00,50,Asia/Tokyo"}, {}),
    (PRICES, hourly("time,price", "2024-01-{day} {hour}:00,{k}"), {}),
    (PRICES, hourly("time,north/MWh,south/MWh", "2024-01-{day} {hour}:00Z,{k},50"),
     {"price": "north/MWh", "--timezone": "Europe/Oslo"}),
    (PRICES, hourly("date,slot no,price/MWh", "2024-01-{day},{hour},{k}"), {"time": "slot no"}),
    (SOLAR, sunny("time,pv", "2024-06-13 {hour}:00,{kw}"), {"--timezone": "UTC"}),
    (SOLAR + " --timezone UTC", sunny("time,east,west", "2024-06-13 {hour}:00,{kw},1"), {"pv": "east"}),
    (SITE, {"a.csv": "from,to,length\n1,2,2640\n", "t.csv": TRIPS}, {}),
    (SITE, {"a.csv": "from,to,length,time\n1,2,3,200\n", "t.csv": TRIPS}, {"--length-unit": "km", "--time-unit": "s"}),
    (SITE, {"a.csv": "from,to,km,speed\n1,2,3,2\n", "t.csv": TRIPS}, {"--speed-unit": "m/s"}),
    (SITE, {"a.csv": "from,to,km,allowed_uses\n1,2,3,pkw\n", "t.csv": TRIPS}, {}),
    (SITE, {"a.csv": "p,q,far\n1,2,3\n", "t.csv": TRIPS}, {"from": "p", "to": "q", "length": "far"}),
    (SITE, {"a.csv": LINKS, "t.csv": "p,q,n\n1,2,50\n"}, {"origin": "p", "destination": "q", "trips": "n"}),
    (SITE + " --nodes n.csv", {"a.csv": LINKS, "t.csv": TRIPS, "n.csv": "nr,e,n\n1,0,0\n2,3,0"},
     {"node": "nr", "x": "e", "y": "n"}),
    ("response a.csv", hourly("time,n,p", "2024-01-{day} {hour}:00,{k},1"), {"demand": "n", "price": "p"}),
    ("response a.csv", {"a.csv": rows("time,where,load,price", "2024-01-13 10:00,s{k},4,1")}, {"station": "where"}),
    ("response a.csv --tariffs t.csv", GOOD_LOG | {"t.csv": "from,p\n2024-01-01,1"}, {"t.csv:price": "p"}),
    (FIT + " --tariffs t.csv", GOOD_LOG | {"t.csv": "from,p\n2024-01-01,1"}, {"t.csv:price": "p"}),
]  # fmt: skip


class ReadError(Exception):
    """Stops a command once its files are read, since planning takes long."""


def stopping_after(function):
    def stopped(*arguments, **options):
        function(*arguments, **options)
        raise ReadError

    return stopped


default_feeder = functools.cache(functools.partial(planning.grid.load_feeder, "case33bw"))


def advised(message, known):
    """Return the flags of the first advice in a message. A user fills in what the message leaves open."""
    flags = []
    for flag, value in re.findall(r"(--[a-z-]+)(?: ('[^']*'|\S+))?", message):
        if flag in flags:
            continue
        if flag in known:
            flags += [flag, known[flag]]
        elif not flags:
            value = shlex.split(value)[0]
            role, _, header = (value[:-1] if len(value) > 1 and value[-1] in ",.;" else value).partition("=")
            return [flag, f"{role}={known[role] if header else ''}" if flag == "--column" else role]
    return flags


@pytest.mark.parametrize(("command", "files", "known"), CASES, ids=range(len(CASES)))
def test_following_the_advice_ends_each_refusal(tmp_path, monkeypatch, capsys, command, files, known):
    monkeypatch.chdir(tmp_path)
    for owner, name in ((evcs_gym.data, "read_prices"), (evcs_gym.data, "read_pv"), (Trips, "between")):
        monkeypatch.setattr(owner, name, stopping_after(getattr(owner, name)))
    monkeypatch.setattr(planning.grid, "load_feeder", lambda *_, **__: default_feeder())  # it takes a second to build
    for name, text in files.items():
        Path(name).write_text(text, encoding="utf-8")
    arguments, refusals = command.split(), []
    try:
        while main(arguments) != 0:
            message = capsys.readouterr().err.splitlines()[-1]
            assert message not in refusals, "the advice was not obeyed"
            assert advised(message, known), message
            refusals.append(message)
            arguments += advised(message, known)
    except ReadError:
        pass
    assert 1 <= len(refusals) <= max(len(known), 1)


def test_advice_is_spelled_for_its_reader():
    spellings = {}
    for interface in ("python", "command line", "toml"):
        with advising(interface):
            spellings[interface] = [
                option("columns", {"end": "Plug out"}, flag="--column"),
                option("date_order", "dmy"),
            ]
    assert spellings == {
        "python": ["`columns={'end': 'Plug out'}`", "`date_order='dmy'`"],
        "command line": ["--column 'end=Plug out'", "--date-order dmy"],
        "toml": ['`columns = { end = "Plug out" }`', '`date_order = "dmy"`'],
    }
