"""Vectors and structs in kernels, against NumPy."""

from typing import Annotated

import numpy as np
import pytest

from ditras_spark.core.jit import kernel
from ditras_spark.models.routines.structs import (
    Row,
    Struct,
    Table,
    aligned_zeros,
    by_reference,
    row_of,
)
from ditras_spark.models.routines.vectors import LANES, Lanes, lane_numbers, lowest_of, sum_of


class Results(Table, more=["unset"]):
    log: Lanes
    exp: Lanes
    remainder: Lanes
    gathered: Lanes


class Case(Struct):
    column: np.int16
    given: Lanes
    counts: Annotated[Row, row_of(np.float32, 24, 3)]
    results: Results
    total: float
    lowest: np.float32


@kernel
def work_out(cases):
    for number in range(len(cases)):
        case = by_reference(cases)[number]
        case.results.log = np.log(np.abs(case.given))
        case.results.exp = np.exp(-np.abs(case.given))
        case.results.remainder = np.floor(case.given) % 1440
        case.results.gathered = case.counts[(lane_numbers() + 20) % 24, case.column]
        case.total = sum_of(case.given > 0)
        case.lowest = lowest_of(case.given)


def test_lanes_give_what_numpy_gives():
    random = np.random.default_rng(0)
    cases = aligned_zeros(500, Case.dtype)
    cases["given"] = random.normal(size=(500, LANES)) * np.geomspace(1e-9, 1e6, 500)[:, None]
    cases["counts"] = random.random((500, 24, 3))
    cases["column"] = 2
    work_out(cases)
    given, results = cases["given"].astype(float), cases["results"]
    assert results["log"] == pytest.approx(np.log(np.abs(given)), rel=3e-7, abs=2e-7)
    assert results["exp"] == pytest.approx(np.exp(-np.abs(given)), rel=1e-6, abs=1e-34)
    assert (results["remainder"] == np.floor(given) % 1440).all()
    assert (results["gathered"] == cases["counts"][:, [20, 21, 22, 23, *range(12)], 2]).all()
    assert (cases["total"] == (given > 0).sum(axis=1)).all()
    assert (cases["lowest"] == given.min(axis=1)).all()
    assert Results.names == ("log", "exp", "remainder", "gathered", "unset")
    assert (results["values"][:, 1] == results["exp"]).all()
