"""Tiny stored outputs, and ways to spoil them."""

import json
import shutil
from pathlib import Path

import pandas as pd

from tests.small_town import manifest_of

SAMPLES = Path(__file__).with_name("samples") / "v1"


def older(name, folder):
    """A copy of a folder of the first release, which has no checksums."""
    return shutil.copytree(SAMPLES / name, folder / name)


def flip(file, bit):
    content = bytearray(file.read_bytes())
    content[bit // 8] ^= 1 << bit % 8
    file.write_bytes(content)


def write_manifest(folder, manifest, **layout):
    (folder / "manifest.json").write_text(json.dumps(manifest, **layout))


def rewrite_table(folder, part, change):
    """As another tool would, which then corrects the size in the manifest."""
    (file,) = (folder / part).glob("part-*")
    change(pd.read_parquet(file)).to_parquet(file, index=False)
    manifest = manifest_of(folder)
    manifest["files"][f"{part}/{file.name}"] = file.stat().st_size
    write_manifest(folder, manifest)
