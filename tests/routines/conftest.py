import pytest

import ditras_spark as ditras
from ditras_spark.engines.local import LocalEngine
from ditras_spark.models.routines.fit import fit, pooled
from tests.routines.town import town_on


@pytest.fixture(scope="package")
def model():
    return ditras.learn(town_on(LocalEngine(), 400, 21), routines=True)


@pytest.fixture
def brief_fit(monkeypatch):
    brief = {name: own._replace(most_steps=360) for name, own in pooled._SCHEDULES.items()}
    monkeypatch.setattr(pooled, "_SCHEDULES", brief)
    monkeypatch.setattr(fit, "_EFFORT", fit._EFFORT._replace(rounds=2, most_runs=2))
