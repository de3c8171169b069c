import logging
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, settings

from ditras_spark.base.logs import log
from ditras_spark.base.spark import start_spark, to_spark
from ditras_spark.cli.main import main
from ditras_spark.engines.local import LocalEngine
from ditras_spark.engines.spark import SparkEngine
from tests.small_town import SMALL_SESSION

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def spark():
    return start_spark(SMALL_SESSION)


@pytest.fixture(scope="session", params=["local", "spark"])
def engine(request):
    """A test that asks for this runs on both engines."""
    is_local = request.param == "local"
    return LocalEngine() if is_local else SparkEngine(request.getfixturevalue("spark"))


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the real data in ../shared/data is not part of the project")
    return SHARED_DATA


def _arrow_table(rows, names):
    columns = zip(*rows, strict=True)
    return pa.table([pa.array(column) for column in columns], names.split())


@pytest.fixture
def table():
    """Rows as an Arrow table, in which Python's naive times stay wall-clock times."""
    return _arrow_table


@pytest.fixture
def engine_table(engine):
    """`table`, and then the same rows in several partitions of Spark."""

    def make(rows, names):
        arrow = _arrow_table(rows, names)
        if engine.spark is None:
            return arrow
        frame = pd.DataFrame(rows, columns=names.split(), dtype=object)
        return to_spark(engine.spark, frame, arrow.schema).repartition(5)

    return make


@pytest.fixture
def no_classifier(monkeypatch):
    """For a test of `compare` that reads no AUC, which takes five fits for each model."""
    monkeypatch.setattr("ditras_spark.evaluation.routines.classifier_auc", lambda *_: None)


@dataclass
class Finished:
    code: int
    out: str
    err: str


@pytest.fixture
def command_line(capsys):
    """Runs the command line in this process."""

    def run(*arguments, code=0):
        capsys.readouterr()
        finished = Finished(main([str(word) for word in arguments]), *capsys.readouterr())
        assert finished.code == code, finished.err
        return finished

    return run


@pytest.fixture
def ditras(spark, command_line):
    """The command line, on the shared session."""
    return command_line


@pytest.fixture
def locally(command_line):
    """The command line, on the local engine."""
    return lambda *arguments, code=0: command_line(*arguments, "--engine", "local", code=code)


@pytest.fixture
def on_engine(command_line, engine):
    """The command line, on each engine in turn."""
    name = "spark" if engine.spark else "local"
    return lambda *arguments, code=0: command_line(*arguments, "--engine", name, code=code)


@pytest.fixture(autouse=True)
def _logging_as_a_library():
    yield
    log.handlers.clear()
    log.setLevel(logging.NOTSET)
    log.propagate = True


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        engine = getattr(item, "callspec", None) and item.callspec.params.get("engine")
        if engine == "spark" or "spark" in item.fixturenames:
            item.add_marker("on_spark")
