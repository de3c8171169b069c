"""The files that a streaming query has committed to its sink."""

import json
import re
from urllib.parse import unquote

from ditras_spark.base.errors import DataError
from ditras_spark.ingest.sources.lakes.tables import LakeTable


def committed_names(table: LakeTable) -> tuple[int, set[str]]:
    """The last batch, and the files' names, which are unique and outlast a move of the folder."""
    log = table.root / "_spark_metadata"
    entries = [e.path for e in log.entries() if re.fullmatch(r"\d+(\.compact)?", e.path.name)]
    batches = {int(path.name.partition(".")[0]): path for path in entries}
    first = max((n for n, path in batches.items() if path.name.endswith("compact")), default=0)
    last, names = max(batches, default=-1), set()
    for batch in range(first, last + 1):
        try:
            lines = batches[batch].read_bytes().splitlines()[1:]  # below the log's version
            names |= {unquote(json.loads(line)["path"].rpartition("/")[2]) for line in lines}
        except (KeyError, ValueError) as error:
            raise DataError(
                f"{log} lacks a whole batch {batch}, so the committed files are not known. Copy "
                "the folder again."
            ) from error
    return last, names
