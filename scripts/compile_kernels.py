"""Does each kind of work once on a tiny synthetic town, so that the kernels are in their cache.

`scripts/pack-environment` runs it. A kernel that it misses is compiled where it is first needed.
"""

import logging
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pandas as pd

import ditras_spark as ditras

WEEK = {"start": "2025-03-03", "duration": "7d"}


def prepared_town() -> ditras.Dataset:
    calls, towers = ditras.synthetic_town(people=120, days=7, towers=30)
    fixes = calls.merge(towers).drop(columns="tower")
    ditras.prepare(fixes, towers, source="gps")
    ditras.prepare(pd.concat([calls, calls]), towers, smooth_cells=True, drop_duplicates=True)
    return ditras.prepare(calls, towers)


def use_the_papers_model(real: ditras.Dataset) -> None:
    regular = ditras.learn(real, typical_diary="regularity", least_class_users=10)
    for model in (ditras.learn(real), regular, ditras.learn(real, calibrate=True)):
        agents = ditras.generate(model, agents=60, **WEEK)
        ditras.score(real, model)
    ditras.evaluate(real, agents, model=regular)
    for places in ("swim", "latp"):
        ditras.generate(regular, agents=5, trajectory_generator=places, **WEEK)
    ditras.generate(regular, agents=5, diary_generator="timegeo", **WEEK)


def use_routines(real: ditras.Dataset) -> None:
    users = real.stays["user_id"].unique()
    ties = pd.DataFrame({"user_id": users, "other_id": np.roll(users, 1)})
    friends = ditras.learn(real, routines=True, ties=ties)
    ditras.generate(friends, agents=40, **WEEK)
    model = ditras.learn(real, routines=True)
    ditras.score(real, model)
    zones = real.locations[["location_id"]].assign(residents=2, jobs=1)
    changes = {"close": [{"locations": [1]}], "attract": [{"locations": [2], "factor": 2}]}
    agents = ditras.generate(model, zones=zones, scenario=changes, records=True, **WEEK)
    ditras.flows(agents, by="hour-of-day")
    ditras.contacts(agents, per_person=2)
    assert agents.users is not None
    ditras.contact_matrix(replace(agents, users=agents.users.assign(age=30)), [0, 18])
    if find_spec("opendp"):
        ditras.learn(real, routines=True, epsilon=1, delta=1e-6)


def use_many_users() -> None:
    """Only among these are locations balanced and records corrected."""
    calls, towers = ditras.synthetic_town(people=2500, days=3, towers=30)
    ditras.learn(ditras.prepare(calls, towers), routines=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    town = prepared_town()
    use_the_papers_model(town)
    use_routines(town)
    use_many_users()
