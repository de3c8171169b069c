"""Through Hadoop's real S3A, against moto on loopback. `.ci/run` shows what that needs."""

import os
import re
import signal
import subprocess
import sys
import threading
from collections import Counter
from urllib.parse import unquote

import psutil
import pytest

from ditras_spark.generation.in_process import generate_in_process
from ditras_spark.ingest.tables.models import read_model
from ditras_spark.storage.datasets import read_dataset
from tests.applications.examples import rows_of
from tests.cluster.standalone import QUICK_JVM, wait_until
from tests.small_town import assert_same_run

pytestmark = pytest.mark.s3

KEYS_ONLY = "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider"


class Store:
    """The server, which notes each copy and lets `before_copy` see it."""

    def __init__(self):
        import boto3
        from moto.server import create_backend_app
        from werkzeug.serving import make_server

        self.app, self.copies, self.before_copy = create_backend_app("s3"), [], lambda _: None
        self.server = make_server("127.0.0.1", 0, self, threaded=True)
        threading.Thread(target=self.server.serve_forever, daemon=True).start()
        endpoint = f"http://127.0.0.1:{self.server.server_port}"
        self.client = boto3.client(
            "s3",
            "us-east-1",
            endpoint_url=endpoint,
            aws_access_key_id="dummy",
            aws_secret_access_key="dummy",
        )
        self.client.create_bucket(Bucket="lake")
        self.properties = {
            "fs.s3a.endpoint": endpoint,
            "fs.s3a.path.style.access": "true",
            "fs.s3a.access.key": "dummy",
            "fs.s3a.secret.key": "dummy",
            "fs.s3a.aws.credentials.provider": KEYS_ONLY,
        }

    def __call__(self, request, respond):
        if "HTTP_X_AMZ_COPY_SOURCE" in request:
            self.before_copy(unquote(request["PATH_INFO"]))
            self.copies.append(unquote(request["PATH_INFO"]))
        return self.app(request, respond)

    def keys(self, prefix):
        listed = self.client.list_objects_v2(Bucket="lake", Prefix=prefix).get("Contents", [])
        return [one["Key"] for one in listed if not one["Key"].endswith("/")]

    def download(self, prefix, folder):
        for key in self.keys(prefix):
            (folder / key).parent.mkdir(parents=True, exist_ok=True)
            self.client.download_file("lake", key, str(folder / key))
        return folder / prefix

    def copies_by_part(self):
        names = (re.search(r"part-\d+-[\w-]+", key) for key in self.copies)
        return Counter(name[0] for name in names if name)

    def start(self, *flags):
        properties = {f"spark.hadoop.{key}": value for key, value in self.properties.items()}
        properties["spark.driver.extraJavaOptions"] = QUICK_JVM
        settings = [
            word for pair in properties.items() for word in ("--spark-conf", "=".join(pair))
        ]
        return subprocess.Popen([sys.executable, "-m", "ditras_spark", *map(str, flags), *settings])


@pytest.fixture(scope="module")
def s3(request):
    if "hadoop-aws" not in os.environ.get("SPARK_DIST_CLASSPATH", ""):
        pytest.skip("SPARK_DIST_CLASSPATH has no hadoop-aws")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        store, spark = Store(), request.getfixturevalue("spark")
        for key, value in store.properties.items():
            spark._jsc.hadoopConfiguration().set(key, value)
        yield store
        store.server.shutdown()


def generate(local_run, out, seed, agents=20):
    size = ["--agents", agents, "--start", "2025-03-03", "--duration", "2d", "--seed", seed]
    return ["generate", "--model", local_run / "model", *size, "--out", out, "--overwrite"]


def test_run_and_overwrite_copy_a_file_once_beyond_the_committer(
    s3, ditras, town, local_run, tmp_path
):
    for name in ("calls.csv", "towers.csv"):
        s3.client.upload_file(str(town / name), "lake", f"in/{name}")
    flags = ["--events", "s3a://lake/in/calls.csv", "--locations", "s3a://lake/in/towers.csv"]
    for attempt in ("first", "second"):
        s3.copies.clear()
        ditras("run", *flags, "--out", "s3a://lake/runs/out", "--overwrite")
        run = s3.download("runs/out", tmp_path / attempt)
        assert_same_run(run, local_run)
        parts = [part.name.partition(".")[0] for part in run.glob("*/stays/part-*.parquet")]
        # Spark's default committer renames at the end of a task and of the job.
        assert {s3.copies_by_part()[part] for part in parts} == {2 + 1}
        assert len(parts) == len(list(run.glob("*/stays/part-*")))
        assert s3.keys("runs/") == s3.keys("runs/out/")


@pytest.mark.parametrize("moving_to", [r"\.old/stays/part", r"/out/stays/part"])
def test_an_overwrite_killed_while_it_copies_loses_nothing(s3, ditras, spark, local_run, moving_to):
    out = "s3a://lake/killed/out"
    ditras(*generate(local_run, out, seed=1))
    with s3.start(*generate(local_run, out, seed=2)) as run:

        def kill(key):
            if re.search(moving_to, key):
                s3.before_copy = lambda _: None
                for process in (run, *psutil.Process(run.pid).children(recursive=True)):
                    process.kill()

        s3.before_copy = kill
        assert run.wait(300) == -signal.SIGKILL
    assert "incomplete" in ditras("inspect", out, code=3).err
    ditras(*generate(local_run, out, seed=3)[:-1], code=2)  # restores, then lacks --overwrite
    found = read_dataset(spark, out)
    # Copies under way outlive the run, and may complete the new output.
    assert found.details["seed"] in ((1,) if ".old" in moving_to else (1, 2))
    size = {"agents": 20, "start": "2025-03-03", "duration": "2d", "seed": found.details["seed"]}
    expected = generate_in_process(read_model(local_run / "model"), **size)
    assert rows_of(found.stays) == rows_of(expected)
    assert s3.keys("killed/") == s3.keys("killed/out/")


def test_a_terminated_jvm_deletes_what_its_run_was_writing(s3, local_run):
    """Under spark-submit, the JVM is what a scheduler stops."""
    flags = generate(local_run, "s3a://lake/stopped/out", seed=1, agents=10**7)
    with s3.start(*flags, "--partitions", 5000, "--master", "local[1]") as run:
        try:
            wait_until(lambda: any("part-" in key for key in s3.keys("stopped/")), "it has written")
        finally:
            (jvm,) = psutil.Process(run.pid).children()
            jvm.terminate()
        assert run.wait(120) != 0
    wait_until(lambda: not any("part-" in key for key in s3.keys("stopped/")), "all is gone", 30)
