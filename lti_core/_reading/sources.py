"""Choose the table to read: that of a text file, or of the one sheet that has the columns."""

from typing import Any

from lti_core._reading.cells import decimal_marks
from lti_core._reading.tables import Table, find_table
from lti_core._reading.text import decode, text_rows
from lti_core._reading.workbooks import Workbook, is_workbook


def open_table(
    data: bytes, keys: list[str | int], sheet: Any, skip: int | None, encoding: str | None
) -> tuple[Table, str | None]:
    """The table, and the decimal mark if the file as a whole shows one."""
    names = [key for key in keys if isinstance(key, str)]
    separator = None
    if is_workbook(data):
        table = _choose_sheet(data, keys, names, sheet, skip)
    elif sheet is not None:
        raise ValueError("This is a text file, which has no sheets. Leave out sheet=.")
    else:
        rows, separator = text_rows(decode(data, encoding, names), skip or 0)
        table = find_table(rows, names, separator == " ", skip)
    sample = table.rows[:: len(table.rows) // 1000 + 1]
    marks = set(decimal_marks(cell for row in sample for cell in row.cells))
    # Between commas, 1.234 is a decimal. A quoted "1,234" still proves nothing.
    if separator == "," and not marks and not any("," in str(c) for r in sample for c in r.cells):
        marks = {"."}
    return table, marks.pop() if len(marks) == 1 else None


def _choose_sheet(
    data: bytes, keys: list[str | int], names: list[str], sheet: Any, skip: int | None
) -> Table:
    workbook = Workbook(data)
    titles = workbook.titles
    if not isinstance(sheet, bool) and sheet in range(len(titles)):
        sheet = titles[int(sheet)]
    if sheet is not None and sheet not in titles:
        raise ValueError(f"There is no sheet {sheet!r}. The sheets are {titles}.")
    tables, problems = {}, []
    for title in titles if sheet is None else [sheet]:
        rows = workbook.rows(title)
        width = max((len(row.cells) for row in rows), default=0)
        try:
            table = find_table(rows, names, False, skip, width)
            for key in keys:
                table.position(key)
            tables[title] = table
        except ValueError as error:
            problems.append(f"Sheet {title!r}: {error}")
    if len(tables) > 1:
        raise ValueError(f"The sheets {list(tables)} all have these columns. Choose with sheet=.")
    if not tables:
        raise ValueError(" ".join(problems))
    return tables.popitem()[1]
