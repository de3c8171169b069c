import os
import sys

import pytest

from ditras_spark.cli.main import main
from tests.cluster.standalone import Standalone
from tests.small_town import ROOT, run_process, write_town


@pytest.fixture(scope="session")
def town(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town")
    write_town(folder, people=60)
    return folder


@pytest.fixture(scope="session")
def local_run(town, spark):
    """What local mode gives for the town: `dataset`, `model`, `synthetic` and `report`."""
    inputs = ["--events", f"{town}/calls.csv", "--locations", f"{town}/towers.csv"]
    assert main(["run", *inputs, "--max-divergence", "1", "--out", f"{town}/local"]) == 0
    return town / "local"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    archive = folder / "environment.tar.gz"
    packer = os.environ | {"PYTHON": sys.executable}
    run_process(ROOT / "scripts/pack-environment", archive, env=packer)
    with Standalone(folder, archive) as running:
        yield running
