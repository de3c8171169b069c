"""A command in a container that may use fewer cores than its node has."""

import json
import os
import re
import sys

import pytest

from tests.jvm import as_flags, quick_jvm
from tests.small_town import ROOT, run_process, write_town

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="quotas are Linux's")

# The node claims 64 cores, and the file in which cgroups state the quota is one of the test's.
IN_A_CONTAINER = """
import builtins, json, os, sys

QUOTA = "/sys/fs/cgroup/cpu.max"
real_open, real_exists = open, os.path.exists
builtins.open = lambda file, *a, **k: real_open("cpu.max" if file == QUOTA else file, *a, **k)
os.path.exists = lambda file: file == QUOTA or real_exists(file)
os.cpu_count = lambda: 64
os.sched_getaffinity = lambda _: set(range(64))

from ditras_spark.cli.main import entry_point

entry_point(sys.argv[1:])

import pyarrow, pyspark, sklearn.cluster, threadpoolctl

found = {pool["filepath"]: pool["num_threads"] for pool in threadpoolctl.threadpool_info()}
found["arrow"] = pyarrow.cpu_count()
if context := pyspark.SparkContext._active_spark_context:
    found["tasks"] = context.defaultParallelism
    found["shuffle"] = int(context.getConf().get("spark.sql.shuffle.partitions"))
print(json.dumps(found))
"""


def in_a_container(folder, quota, *flags, **variables):
    """The summary of `prepare --preview`, and the threads of each library afterwards."""
    write_town(folder, people=3, days=2)
    (folder / "cpu.max").write_text(f"{quota} 100000\n")
    environment = {key: value for key, value in os.environ.items() if "_NUM_THREADS" not in key}
    environment |= {"PYTHONPATH": str(ROOT), **variables}
    words = ["prepare", "--events", "calls.csv", "--locations", "towers.csv", "--preview", *flags]
    done = run_process(sys.executable, "-c", IN_A_CONTAINER, *words, cwd=folder, env=environment)
    summary, _, threads = done.stdout.strip().rpartition("\n")
    return summary, json.loads(threads)


@pytest.mark.slow
def test_our_threads_and_every_librarys_follow_the_quota(tmp_path):
    summary, threads = in_a_container(tmp_path, 50_000)
    assert "Engine: local, on 1 core" in summary
    assert len(threads) >= 3  # Arrow, a BLAS and OpenMP
    assert set(threads.values()) == {1}, threads


@pytest.mark.slow
def test_a_part_of_a_core_counts_and_the_users_lower_limit_stands(tmp_path):
    summary, threads = in_a_container(tmp_path, 250_000, OMP_NUM_THREADS="1")
    assert "Engine: local, on 3 cores" in summary
    assert set(threads.values()) == {1}, threads


@pytest.mark.slow
def test_spark_on_this_machine_follows_the_quota(tmp_path):
    _, threads = in_a_container(tmp_path, 500_000, *as_flags(quick_jvm()))
    assert (threads["tasks"], threads["shuffle"]) == (5, 20)


def test_no_code_counts_cores_in_a_way_that_misses_the_quota():
    by_the_node = re.compile(r"(workers|n_jobs)=-1|os\.cpu_count|sched_getaffinity|local\[\*\]")
    sources = (ROOT / "ditras_spark").rglob("*.py")
    assert [file.name for file in sources if by_the_node.search(file.read_text())] == []
