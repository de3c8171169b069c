"""How to read users' files, and the sizes past which they are refused at once."""

import codecs
import re
from collections.abc import Sequence
from typing import Annotated, ClassVar

from pydantic import AfterValidator, BeforeValidator, Field

from ditras_spark.base.errors import DataError
from ditras_spark.base.settings import Accepts, Settings

MOST_LINE_BYTES = 2**20
MOST_LOCATIONS = 5_000_000
MOST_TIES = 50_000_000
MOST_SMALL_TABLE_BYTES = 2**30
MOST_ROWS_PER_USER = 50_000_000


def _known_encoding(name: str) -> str:
    try:
        b"".decode(codecs.lookup(name).name)
        "".encode(name)
    except LookupError:
        raise ValueError(f"{name!r} is not an encoding; try cp1252 or cp1251") from None
    return name


# TOML and Python may give a list where a flag has `a,b,c`.
Names = Annotated[
    str,
    BeforeValidator(lambda v: ",".join(map(str, v)) if isinstance(v, list | tuple) else v),
    Field(min_length=1),
    Accepts(str | Sequence[str]),
]


class LocationFileOptions(Settings):
    has_flags: ClassVar[bool] = True

    locations_columns: Names | None = Field(
        None, description="names for a locations file with no header, as tower,lat,lon"
    )
    layer: str | None = Field(None, description="the layer of a GeoPackage that has several")
    sheet: str | None = Field(None, description="the sheet of a workbook that has several")
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = Field(
        None, description="code page of text that is not Unicode, such as cp1251"
    )

    def cure(self, by_flag: str, by_editing: str) -> str:
        return by_flag if self.has_flags else by_editing


def _valid_pattern(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"{pattern!r} is not a regular expression ({error})") from None
    return pattern


class FileOptions(LocationFileOptions):
    columns: Names | None = Field(
        None, description="names for records with no header, as user,time,location"
    )
    user_from_path: Annotated[str, AfterValidator(_valid_pattern)] | None = Field(
        None, description=r"pattern whose group finds the user in a file's path, as '(\d+)\.csv'"
    )


class NoFileFlags(FileOptions):
    """For the tables to which the flags above do not apply."""

    has_flags: ClassVar[bool] = False


def line_too_long(source: str) -> DataError:
    return DataError(
        f"{source} has a line longer than the limit of {MOST_LINE_BYTES:,} bytes. Check that it "
        "is a table with one row a line, and that every quote is closed."
    )
