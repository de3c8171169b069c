"""Columns that come from the path of a record's file."""

import os
import re
from collections.abc import Collection, Sequence
from urllib.parse import unquote

from ditras_spark.base.errors import DataError
from ditras_spark.base.logs import log
from ditras_spark.storage.paths import StoragePath

_PARTITION = re.compile(r"/([A-Za-z]\w*)=([^/]*)(?=/)")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def partition_values(file: StoragePath, stored_names: Collection[str]) -> dict[str, str | None]:
    """A folder such as `user=7` gives a column, unless the files hold one of that name."""
    taken = {name.lower() for name in stored_names}
    return {
        key: None if value == _NO_VALUE else unquote(value)
        for key, value in _PARTITION.findall(file.uri)
        if key.lower() not in taken
    }


def users_by_file(files: Sequence[StoragePath]) -> list[str]:
    """A user a file, named by its path below the folder that all share."""
    if len(files) > 1:
        log.warning(
            "Each of the %s GPX files is taken for one user. If users have several, say how to "
            "tell them apart with --user-from-path.",
            f"{len(files):,}",
        )
    shared = os.path.commonprefix([file.uri for file in files]).rfind("/") + 1  # noqa: RUF071
    return [re.sub(r"(?i)\.gpx(\.gz|\.bz2)?$", "", file.uri[shared:]) for file in files]


def users_by_pattern(files: Sequence[StoragePath], pattern: str) -> list[str]:
    return [_user_in(file, pattern) for file in files]


def _user_in(file: StoragePath, pattern: str) -> str:
    """The last match counts, so that folders above the data do not."""
    matches = list(re.finditer(pattern, str(file)))
    user = matches[-1][1 if matches[-1].re.groups else 0] if matches else None
    if not user:
        raise DataError(
            f"--user-from-path '{pattern}' finds no user in {file}. Mend the pattern, or leave "
            "the file out of --events."
        )
    return user
