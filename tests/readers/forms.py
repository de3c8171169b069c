"""One table, as people and programs save it."""

import csv
import io

from ditras_spark.preparation.prepare import RECORDS_TABLE
from ditras_spark.readers.opening import ALL_DAYS, open_table
from ditras_spark.readers.options import FileOptions

# In Shift-JIS the second byte of ポ is that of `|`, and of 表 that of a backslash.
EAST_ASIAN_NAMES = {
    "gbk": ["中关村", "西直门", "朝阳医院", "新华小学", "王府井", "永安里"],
    "cp932": ["表参道", "ポートタワー", "東京駅", "新宿西口", "さくら公園"],
    "cp949": ["서울역", "강남구청", "홍대입구", "여의도공원", "동대문시장", "인천국제공항", "부산"],
}


def delimited(rows, separator=",", ending="\n", **options):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=ending, **options).writerows(rows)
    return text.getvalue()


def untidy_forms(rows):
    """Bytes by the name of the form. Floats are the only cells with decimals."""
    plain, header = delimited(rows), rows[0]
    commas = [
        [str(c).replace(".", ",") if isinstance(c, float) else c for c in row] for row in rows
    ]
    quoted = delimited(rows, quoting=csv.QUOTE_ALL)
    texts = {
        "plain": plain,
        "crlf": delimited(rows, ending="\r\n"),
        "cr": delimited(rows, ending="\r"),
        "no last line end": plain.rstrip("\n"),
        "tabs": delimited(rows, "\t"),
        "pipes": delimited(rows, "|"),
        "decimal commas": delimited(commas, ";"),
        "quoted decimal commas": delimited(commas),
        "trailing separators": delimited([header, *([*row, ""] for row in rows[1:])]),
        "blank rows": delimited([[], header, [], [""] * len(header), *rows[1:], [" "]]),
        "preamble": 'sep=,\nExport, of "March"\nCreated,2024-03-01,,\n# user data\n\n' + plain,
        "upper case": delimited([[name.upper() for name in header], *rows[1:]]),
        "reordered": delimited([row[::-1] for row in rows]),
        "header twice": plain + delimited([header]),
        "line break in a note": delimited([[*header, "note"], *([*r, "a\nb"] for r in rows[1:])]),
        "marked and quoted": "\ufeff" + quoted,
    }
    encodings = ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    encoded = {name: delimited(rows, ending="\r\n").encode(name) for name in encodings}
    return {name: text.encode() for name, text in texts.items()} | encoded


def read_records(engine, location, days=ALL_DAYS, **options):
    return open_table(engine, location, RECORDS_TABLE, FileOptions(**options), days)
