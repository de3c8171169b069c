"""A small output of several files, whose content says which run wrote it."""

from ditras_spark.storage.manifest import read_manifest
from ditras_spark.storage.paths import storage_path
from ditras_spark.storage.publishing import publish


def write(target, text, overwrite=True, spark=None, **more):
    with publish(spark, target, "note", overwrite=overwrite, **more) as output:
        for name in ("a/first", f"a/of-{text}", "b/last"):
            (output.folder / name).write_bytes(text.encode())


def read(target, spark=None):
    folder = storage_path(spark, target)
    (text,) = {(folder / name).read_bytes().decode() for name in read_manifest(folder)["files"]}
    return text
