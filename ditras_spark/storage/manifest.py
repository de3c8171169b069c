"""The manifest: an output is complete exactly when it has one, and holds what that lists.

Reading one checks its keys, its own checksum, and the sizes and checksums of the files.
"""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, Field, model_validator

from ditras_spark.base.errors import DataError
from ditras_spark.base.provenance import NOISY, RECORDS, TABLE, UNKNOWN
from ditras_spark.base.settings import STRICT, Positive, first_fault
from ditras_spark.base.units import HOURS_OF_A_DAY, MINUTES_PER_DAY, Clock, Period
from ditras_spark.base.version import PRODUCT, VERSION
from ditras_spark.storage.checksums import (
    CHECKSUMS,
    MANIFEST_CHECKSUM,
    file_checksums,
    manifest_checksum,
)
from ditras_spark.storage.paths import StoragePath
from ditras_spark.storage.workspace import final_file_name, is_staged, set_aside_outputs

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
# The manifest's name while its folder is on the move, which on an object store takes a while.
PENDING_MANIFEST = "_manifest.pending.json"
SMALL_TABLE = "part-00000.parquet"
# Each is the name of a folder, and of a field of `Dataset`. Unlike the locations, they grow with
# the users, so only who reads them checks them, and not on a cluster's driver.
DATASET_TABLES = ("stays", "ties", "users", "timing", "records", "trips")
# The folder of a resumable dataset's states, which is as large, and their key in its manifest.
STATE = "state"
_LARGE_PARTS = (*DATASET_TABLES, STATE)
LOST_TRIPS = "lost_trips"  # under `rows`, of a table of trips
SURVEY = "survey"  # what such a table told of people and purposes
# The key of a prepared dataset's manifest that tells of its feed, and the file with the counts.
FEED = "feed"
FEED_FILE = "feed.json"
COPY_AGAIN = "Copy it again, or rerun what made it."

Manifest = dict[str, Any]


def own_manifest(file: StoragePath) -> Manifest | None:
    """The manifest in `file`, or None if it is missing, damaged or another product's."""
    try:
        manifest = json.loads(file.read_bytes()) if file.exists() else None
    except (ValueError, FileNotFoundError):
        return None
    return manifest if isinstance(manifest, dict) and manifest.get("product") == PRODUCT else None


def is_output(folder: StoragePath) -> bool:
    """Also a dataset or model whose manifest is too damaged to say whose it is."""
    if not folder.is_dir() or not (folder / MANIFEST).exists():
        return False
    return bool(own_manifest(folder / MANIFEST)) or (folder / "locations" / SMALL_TABLE).exists()


def moving_manifest(folder: StoragePath) -> Manifest | None:
    """The folder's manifest under either name."""
    return own_manifest(folder / MANIFEST) or own_manifest(folder / PENDING_MANIFEST)


def read_manifest(folder: StoragePath, kind: str | None = None) -> Manifest:
    """The manifest of a whole output of a format that this release knows.

    All files have their listed sizes, and all but the large tables their checksums.
    """
    manifest = own_manifest(folder / MANIFEST) if folder.is_dir() else None
    if manifest is None:
        raise DataError(_why_unreadable(folder, kind or "output"))
    version = manifest.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise DataError(
            f"{folder} has format version {version}, but {PRODUCT} {VERSION} reads up to "
            f"{FORMAT_VERSION}. Upgrade {PRODUCT} to {manifest.get('product_version')} or later."
        )
    _check_content(folder / MANIFEST, manifest)
    if kind is not None and manifest["kind"] != kind:
        raise DataError(_wrong_kind(folder, manifest, kind))
    if damage := first_damage(folder, manifest):
        raise DataError(f"{folder} is damaged: {damage}. {COPY_AGAIN}")
    check_parts(None, folder, manifest, listed_parts(manifest).difference(_LARGE_PARTS))
    return manifest


def _check_content(file: StoragePath, manifest: Manifest) -> None:
    if fault := first_wrong_key(manifest):
        raise DataError(f"{file} is damaged: {fault}. Correct it, or rerun what made it.")
    if MANIFEST_CHECKSUM in manifest and manifest[MANIFEST_CHECKSUM] != manifest_checksum(manifest):
        raise DataError(
            f"{file} is damaged or was edited: it does not match its checksum. {COPY_AGAIN} "
            f'If you edited it on purpose, delete its key "{MANIFEST_CHECKSUM}".'
        )


def listed_parts(manifest: Manifest) -> set[str]:
    return {name.partition("/")[0] for name in manifest["files"]}


def check_parts(
    spark: SparkSession | None, folder: StoragePath, manifest: Manifest, parts: Collection[str]
) -> None:
    """Refuses a file in those parts that differs from its checksum, if the manifest has any."""
    if CHECKSUMS not in manifest:
        return
    for name, checksum in checksums_of_parts(spark, folder, parts).items():
        if checksum != manifest[CHECKSUMS].get(name):
            raise DataError(
                f"{folder / name} is damaged: it does not match its checksum. {COPY_AGAIN}"
            )


def checksums_of_parts(
    spark: SparkSession | None, folder: StoragePath, parts: Collection[str]
) -> dict[str, str]:
    """By the names that the files have once they are published."""
    found: dict[str, str] = {}
    for part in folder.entries():
        if part.path.name in parts:
            found |= file_checksums(spark if part.path.name in _LARGE_PARTS else None, part)
    return {_published_name(folder, name): checksum for name, checksum in found.items()}


def _published_name(folder: StoragePath, name: str) -> str:
    return final_file_name(name) if is_staged(folder) else name


def file_sizes(folder: StoragePath) -> dict[str, int]:
    """By the names that the files have once they are published."""
    files = {name: file for name, file in folder.files().items() if name != MANIFEST}
    return {_published_name(folder, name): file.size_bytes for name, file in files.items()}


def first_damage(folder: StoragePath, manifest: Manifest) -> str | None:
    """How the folder differs from the manifest's list. Files beside the parts do no harm."""
    listed, present = manifest["files"], file_sizes(folder)
    for name, size_bytes in listed.items():
        if name not in present:
            return f"{name} is missing"
        # An inner manifest may be laid out anew, and is checked when it is read.
        if present[name] != size_bytes and not name.endswith(f"/{MANIFEST}"):
            change = "truncated" if present[name] < size_bytes else "changed"
            return f"{name} is {change} ({present[name]:,} bytes, not {size_bytes:,})"
    parts = listed_parts(manifest)
    strays = [name for name in present if name not in listed and name.partition("/")[0] in parts]
    return f"{strays[0]} does not belong to it" if strays else None


def inner_outputs(manifest: Manifest) -> list[str]:
    """The stages of a run are outputs themselves."""
    suffix = f"/{MANIFEST}"
    return sorted(name.removesuffix(suffix) for name in manifest["files"] if name.endswith(suffix))


def _wrong_kind(folder: StoragePath, manifest: Manifest, kind: str) -> str:
    parts = [part for part in inner_outputs(manifest) if part.rpartition("/")[2] == kind]
    inner = f" Its {kind} is in {folder / parts[0]}." if parts else ""
    return f"{folder} holds a {manifest['kind']}, but a {kind} is needed here.{inner}"


def _why_unreadable(folder: StoragePath, kind: str) -> str:
    if previous := set_aside_outputs(folder):
        return (
            f"{folder} is incomplete: a run is replacing it, or was stopped while it did. Rerun "
            f"that command; the previous output is kept in {previous[0]}."
        )
    if not folder.exists():
        return f"{folder} does not exist. Check the path of the {kind}."
    if not folder.is_dir():
        return f"{folder} is a file, but a {kind} is a folder. `ditras prepare` reads raw records."
    if (folder / MANIFEST).exists():
        return f"{folder / MANIFEST} is truncated, damaged or not by {PRODUCT}. {COPY_AGAIN}"
    return (
        f"{folder} has no {MANIFEST}: it is incomplete, or not a {kind} at all. Rerun what made "
        "it, or use `ditras prepare` on raw records."
    )


def _divides_a_day(minutes: int) -> int:
    if MINUTES_PER_DAY % minutes:
        raise ValueError(f"should divide a day's {MINUTES_PER_DAY} minutes")
    return minutes


_Count = Annotated[int, Field(ge=0, lt=2**63)]
_Amount = Annotated[float, Field(ge=0)]
_SlotMinutes = Annotated[Positive, AfterValidator(_divides_a_day)]
_Checksum = Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]
_Source = Annotated[str, Field(pattern=f"^({TABLE}|{RECORDS}|{UNKNOWN}|{NOISY} [0-9a-f]+)$")]
_Time = Annotated[str, Field(pattern=r"^\d{4}-\d\d-\d\d \d\d:\d\d$")]
_HoursOfADay = Annotated[str, Field(pattern=f"^{HOURS_OF_A_DAY}$")]


class _Keys(BaseModel):
    """A key with a default may be absent, and the default itself is never used.

    Unknown keys are allowed, so that a later release may add some.
    """

    model_config = STRICT


class _Guarantee(_Keys):
    unit: str
    epsilon: Annotated[float, Field(gt=0)]
    delta: Annotated[float, Field(ge=0, lt=1)]


class _Statistic(_Keys):
    cells: _Count
    noise_deviation_users: _Amount
    epsilon: _Amount = 0
    rho: _Amount = 0

    @model_validator(mode="after")
    def _has_a_cost(self) -> Self:
        if not (self.epsilon or self.rho):
            raise ValueError("should have an epsilon or a rho above 0")
        return self


class _Accounts(_Guarantee):
    noise: str
    accountant: str
    public: list[str]
    statistics: dict[str, _Statistic]


class _TimesKeys(_Keys):
    filter_days: _Amount = 0
    filter_days_source: Literal["records", "window"] = "records"


class _FaultKeys(_Keys):
    kind: str
    start: _Time = Field(alias="from")
    to: _Time
    area: str
    what: str


class _FeedKeys(_Keys):
    faults: list[_FaultKeys]
    earlier_faults: list[_FaultKeys]
    start: _Time = Field(alias="from")
    step_hours: Positive
    rows: list[_Count]
    usual: list[_Count]


class _LivedUnderKeys(_Keys):
    fingerprint: str
    epsilon: _Amount = 0
    delta: _Amount = 0


class _StateKeys(_Keys):
    version: Positive
    end: _Time
    fingerprint: str
    resumed_from: str | None
    models: Annotated[list[_LivedUnderKeys], Field(min_length=1)]
    born_with: dict[str, Any]
    shared: dict[str, list[float]]


class _PersonClassKeys(_Keys):
    users: _Count
    typical_week: list[_Count] | None


class _ReadingKeys(_Keys):
    source: str
    columns: dict[str, list[str]]


class _OutputKeys(_Keys):
    format_version: Positive
    kind: str
    files: dict[str, _Count]
    checksums: dict[str, _Checksum] = {}
    parts: list[str] = []
    counts: dict[str, Any] = {}
    settings: dict[str, Any] = {}
    readings: list[_ReadingKeys] = []

    @model_validator(mode="after")
    def _has_all_checksums(self) -> Self:
        if "checksums" in self.model_fields_set and self.checksums.keys() != self.files.keys():
            raise ValueError("checksums and files should list the same files")
        return self


class _DatasetOrModel(_OutputKeys):
    slot_minutes: _SlotMinutes
    counts: dict[str, _Count] = {}
    relevance_source: Literal["records", "table"] = "table"
    location_sources: dict[str, _Source] = {}
    unused_location_ids: list[str] = []


class _DatasetKeys(_DatasetOrModel):
    synthetic: bool
    stays_grouped_by_user: bool = False
    seed: _Count = 0
    tiles: str | None = None
    times: _TimesKeys | None = None
    feed: _FeedKeys | None = None
    state: _StateKeys | None = None
    rows: dict[str, Any] = {}
    users_dropped: dict[str, _Count] = {}
    objections_to_privacy: list[str] = []
    privacy: _Guarantee | None = None


class _ModelKeys(_DatasetOrModel):
    period: Period
    classes: list[_PersonClassKeys]
    calibration: dict[str, Any] | None
    least_users: Positive = 1
    coverage: list[_HoursOfADay] = []
    fit: dict[str, Any] = {}
    ties: dict[str, _Count] = {}
    privacy: _Accounts | None = None

    @model_validator(mode="after")
    def _has_whole_classes(self) -> Self:
        if not any(one.users for one in self.classes):
            raise ValueError("classes should have at least one user")
        slots = Clock(self.slot_minutes).period_slots("week")
        weeks = [one.typical_week for one in self.classes if one.typical_week is not None]
        if any(len(week) != slots for week in weeks):
            raise ValueError(f"each typical_week should have {slots} slots, as slot_minutes says")
        return self


def first_wrong_key(manifest: Mapping[str, Any]) -> str | None:
    """What is wrong, in words."""
    kind = manifest.get("kind")
    keys = _DatasetKeys if kind == "dataset" else _ModelKeys if kind == "model" else _OutputKeys
    if fault := first_fault(keys, manifest):
        return fault
    if kind != "model":
        return None
    from ditras_spark.models.catalogue import family_in

    return family_in(manifest).manifest_fault(manifest)
