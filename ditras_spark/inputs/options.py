"""The options that say what the columns of a table of locations mean."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from ditras_spark.base.settings import Accepts, AttributesCols, Settings, TiesCols, ZonesCols
from ditras_spark.readers.options import Names


def _known_crs(value: object) -> str:
    import pyproj

    text = f"EPSG:{value}" if str(value).isdigit() else str(value)
    try:
        crs = pyproj.CRS(text)
    except pyproj.exceptions.CRSError:
        raise ValueError(f"{text!r} is not a CRS; write its code, as EPSG:32632") from None
    if not (crs.is_projected or crs.is_geographic):
        raise ValueError(f"{text} ({crs.name}) does not place points on a map")
    return text


DateOrder = Literal["dmy", "mdy", "ymd"]


class LocationOptions(Settings):
    location_col: Names | None = Field(
        None, description="the records' location id; several as lac,cell"
    )
    lat_col: str | None = Field(None, description="latitude, in either file")
    lon_col: str | None = Field(None, description="longitude, in either file")
    x_col: str | None = Field(None, description="metres east on a plane, in either file")
    y_col: str | None = Field(None, description="metres north on a plane, in either file")
    id_col: Names | None = Field(
        None, description="the locations' id; several as lac,cell; none numbers the rows"
    )
    relevance_col: str | None = Field(
        None, description="the locations' weight; none counts records instead"
    )
    crs: Annotated[str, BeforeValidator(_known_crs), Accepts(str | int)] | None = Field(
        None, description="of x and y or of geometries that declare none, such as EPSG:32632"
    )
    service_cols: Names | None = Field(
        None,
        description="for towers that moved or retired: each row's first and last day, as from,to",
    )
    date_order: DateOrder | None = Field(
        None, description="how to read 03/04/2024, if the data does not show it"
    )

    @property
    def coordinate_columns(self) -> list[str | None]:
        return [self.lat_col, self.lon_col, self.x_col, self.y_col]


class AttributesOptions(Settings):
    attributes_cols: AttributesCols | None = Field(
        None, description="which columns of --attributes are user_id and weight, as user_id=caller"
    )


class UserTablesOptions(AttributesOptions):
    ties_cols: TiesCols | None = Field(
        None, description="which columns of --ties hold the ids, as user_id=a,other_id=b"
    )


class CountedZonesOptions(Settings):
    zones_cols: ZonesCols | None = Field(
        None, description="which columns of --zones are location_id and zone, as zone=TAZ"
    )
