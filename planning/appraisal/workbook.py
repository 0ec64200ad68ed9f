"""An appraisal as an xlsx workbook."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from openpyxl import Workbook
from openpyxl.styles import Alignment, Font
from openpyxl.utils import get_column_letter

from evcs_gym.errors import InputError
from evcs_gym.io import PathLike, check_writable, printable, replacing, storage
from planning.appraisal.records import Appraisal
from planning.appraisal.wording import SHARES, label
from planning.costs import capital_by_station
from planning.solving.results import Rows


def check_workbook_path(path: PathLike, *, force: bool) -> None:
    """Raise InputError if a workbook may not be written to `path`."""
    if Path(path).suffix.lower() != ".xlsx":
        raise InputError(f"{path}: give the workbook a name that ends in .xlsx")
    check_writable(path, force=force)


def write_workbook(
    appraisal: Appraisal, path: PathLike, *, force: bool, more: Mapping[str, Rows] | None = None
) -> None:
    """Write one sheet for each table of the appraisal, and for each table in `more`.

    Every figure is stored as a number, so that any program can read it. The summary also works out the NPV and IRR
    with the spreadsheet's own functions, from the cash flow sheet.
    """
    check_workbook_path(path, force=force)
    scenario = appraisal.scenario
    book = Workbook()
    _summary(book.active, appraisal)
    capital = [
        {"station": station.name} | part.row() | {"investment": part.total}
        for station, part in zip(scenario.stations, capital_by_station(scenario), strict=True)
        if not station.site.competitor
    ]
    tables = {name: [record.row() for record in records] for name, records in appraisal.records.items()}
    sheets = {
        "Cash flow": tables["years"],
        "Capital": capital,
        "Sites": tables["sites"],
        "Feeder upgrades": [upgrade.model_dump() for upgrade in scenario.costs.upgrades],
        "Sensitivity": tables["sensitivities"],
        "Price response": tables["price_responses"],
        **(more or {}),
        "Assumptions": [{"note": note} for note in (*appraisal.warnings, *appraisal.notes)],
    }
    for title, rows in sheets.items():
        if rows:
            _table(book.create_sheet(title), rows)
    with replacing(path, force=force) as scratch:
        book.save(scratch)


def _summary(sheet: Any, appraisal: Appraisal) -> None:
    costs = appraisal.scenario.costs
    values = {"plan": appraisal.scenario.name, "lifetime_years": costs.years, "interest": costs.interest}
    values |= {"demand_growth": costs.demand_growth} | appraisal.returns.row()
    values |= {"format_version": storage.FORMAT_VERSION}
    sheet.title = "Summary"
    _header(sheet, ["Item", "Value", "By formula"], [36, 24, 16])
    rows = {key: number for number, key in enumerate(values, 2)}
    for key, value in values.items():
        _put(sheet.cell(rows[key], 1), "", label(key))
        _put(sheet.cell(rows[key], 2), key, value)
        sheet.cell(rows[key], 2).alignment = Alignment(horizontal="right")
    net = get_column_letter(list(appraisal.years[0].row()).index("net") + 1)
    last = costs.years + 2  # the headings are in row 1, and year 0 is in row 2
    formulas = {"npv": f"='Cash flow'!{net}2+NPV(B{rows['interest']},'Cash flow'!{net}3:{net}{last})"}
    if appraisal.irr is not None:
        formulas["irr"] = f"=IRR('Cash flow'!{net}2:{net}{last},B{rows['irr']})"
    for key, formula in formulas.items():
        sheet.cell(rows[key], 3, formula).number_format = sheet.cell(rows[key], 2).number_format


def _table(sheet: Any, rows: Rows) -> None:
    keys = list(rows[0])
    longest = [max(len(row[key]) if isinstance(row[key], str) else 0 for row in rows) for key in keys]
    _header(sheet, [label(key) for key in keys], [min(max(length + 2, 14), 110) for length in longest])
    for number, row in enumerate(rows, 2):
        for column, key in enumerate(keys, 1):
            _put(sheet.cell(number, column), key, row[key])


def _header(sheet: Any, titles: Sequence[str], widths: Sequence[int]) -> None:
    for column, (title, width) in enumerate(zip(titles, widths, strict=True), 1):
        cell = sheet.cell(1, column, title)
        cell.font, cell.alignment = Font(bold=True), Alignment(wrap_text=True, vertical="bottom")
        sheet.column_dimensions[cell.column_letter].width = width
    sheet.freeze_panes = "B2"


def _put(cell: Any, key: str, value: Any) -> None:
    if isinstance(value, str):
        cell.value = printable(value)
        cell.data_type = "s"  # so that a name that starts with "=" is not a formula
        cell.alignment = Alignment(wrap_text=True, vertical="top")
        return
    cell.value = storage.plain(value)
    if not isinstance(value, float):
        return
    if key in SHARES:
        cell.number_format = "0.0%"
    else:
        cell.number_format = "0.00#" if 0 < abs(value) < 100 else "#,##0"
