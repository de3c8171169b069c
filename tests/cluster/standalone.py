"""A standalone master with two workers on loopback, from the pip install of Spark."""

import os
from contextlib import ExitStack, contextmanager

import pyspark

from tests.cluster.servers import free_port, started, wait_until
from tests.jvm import SPARK_HOME, SPARK_JARS, SPARK_JVM, quick_jvm
from tests.small_town import ROOT, run_process

# For a submitted job on two cores, with tiny data.
SMALL_JOB = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.sql.shuffle.partitions": 4,
    **quick_jvm("driver"),
    **quick_jvm("executor"),
    "spark.scheduler.minRegisteredResourcesRatio": 1,
    "spark.shuffle.io.maxRetries": 0,
    "spark.locality.wait": 0,
}


def submitting_environment(folder, properties):
    """In which `spark-submit` is on the PATH, and has `properties` as the cluster's defaults."""
    (folder / "spark-conf").mkdir()
    lines = [f"{key} {value}\n" for key, value in properties.items()]
    (folder / "spark-conf/spark-defaults.conf").write_text("".join(lines))
    inherited = {key: value for key, value in os.environ.items() if "PYSPARK" not in key}
    return inherited | {
        "PATH": f"{SPARK_HOME / 'bin'}{os.pathsep}{os.environ['PATH']}",
        "SPARK_HOME": str(SPARK_HOME),
        "SPARK_CONF_DIR": str(folder / "spark-conf"),
        "SPARK_SCALA_VERSION": "2.12" if pyspark.__version__ < "4" else "2.13",
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_LOCAL_DIRS": str(folder / "scratch"),
    }


class Standalone:
    def __init__(self, folder, archive):
        self.folder = folder
        self.archive = archive
        self.port = free_port()
        self.url = f"spark://127.0.0.1:{self.port}"
        self.environment = submitting_environment(folder, SMALL_JOB | {"spark.cores.max": 2})
        no_rest = "-Dspark.master.rest.enabled=false"
        self.environment["SPARK_DAEMON_JAVA_OPTS"] = f"{SPARK_JVM} {no_rest}"
        self.environment["SPARK_DAEMON_CLASSPATH"] = SPARK_JARS

    @contextmanager
    def running(self):
        with ExitStack() as daemons:
            daemons.enter_context(self._daemon("master", "master.Master", "--port", self.port))
            (self.folder / "driver").mkdir()
            run_process("tar", "-xzf", self.archive, "-C", self.folder / "driver")
            wait_until(lambda: "ALIVE" in self._log("master"), "the master is up")
            for name in ("first", "second"):
                size = ["--cores", 1, "--memory", "2g", "--work-dir", self.folder / name]
                daemons.enter_context(self._daemon(name, "worker.Worker", *size, self.url))
            wait_until(lambda: self._log("master").count("Registering worker") == 2, "workers join")
            yield self

    def _log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def _started(self, name, *words):
        return started(words, self.folder / f"{name}.log", env=self.environment, cwd=self.folder)

    def _daemon(self, name, java_class, *flags):
        program = ["spark-class", f"org.apache.spark.deploy.{java_class}"]
        address = ["--host", "127.0.0.1", "--webui-port", free_port()]
        return self._started(name, *program, *address, *flags)

    def submit(self, job, *flags, code=0, ships_archive=True):
        """Runs a job from the packed environment alone, and returns its log.

        Unless it `ships_archive`, the executors use the driver's copy, and so start sooner.
        """
        words = ["spark-submit", "--master", self.url, "--name", "submitted"]
        words += ["--archives", f"{self.archive}#environment"] * ships_archive
        environment = "./environment" if ships_archive else self.folder / "driver"
        words += ["--conf", f"spark.pyspark.python={environment}/bin/python"]
        words += ["--conf", f"spark.pyspark.driver.python={self.folder}/driver/bin/python"]
        with self._started(job, *words, ROOT / "jobs" / f"{job}.py", *flags, "--verbose") as driver:
            assert driver.wait(600) == code, self._log(job)[-5000:]
        return self._log(job)
