"""A sheet of a workbook as delimited text, so that it is read like any other table."""

import csv
import io

from ditras_spark.base.errors import DataError
from ditras_spark.ingest.sniff.formats import damaged

_EXACT_BELOW = 10**15  # a spreadsheet keeps 15 digits


def sheet_text(content: bytes, sheet: str | None, source: str) -> str:
    """`sheet` may be left out if only one holds anything."""
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = [sheet] if sheet in book.sheet_names else book.sheet_names
        sheets = {name: book.get_sheet_by_name(name).to_python() for name in names}
    except calamine.PasswordError as error:
        raise DataError(f"{source} is locked by a password. Save it without one.") from error
    except calamine.CalamineError as error:
        raise damaged(source, error) from error
    filled = {name: rows for name, rows in sheets.items() if rows}
    if len(filled) > 1 or (sheet is not None and sheet not in sheets):
        raise DataError(f"{source} has the sheets {', '.join(filled)}. Choose one with --sheet.")
    text = io.StringIO()
    csv.writer(text, delimiter="\t").writerows(
        map(_cell_text, row) for rows in filled.values() for row in rows
    )
    return text.getvalue()


def _cell_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value)) if abs(value) < _EXACT_BELOW else f"{value:.14E}"
    return str(value)
