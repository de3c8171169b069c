"""The manual's own lines for YARN, run by a shell."""

import shlex
from contextlib import contextmanager

from tests.cluster.servers import started, wait_until
from tests.cluster.standalone import SMALL_JOB, submitting_environment
from tests.jvm import QUICK_JVM, QUICK_WORKERS, SPARK_JARS, SPARK_JVM
from tests.small_town import ROOT, blocks, run_process

_DEFAULTS = {
    **SMALL_JOB,
    **QUICK_WORKERS,
    "spark.yarn.jars": f"local:{SPARK_JARS}",
    "spark.yarn.am.extraJavaOptions": SPARK_JVM,
    "spark.yarn.report.interval": "200ms",
    "spark.yarn.scheduler.heartbeat.interval-ms": "500ms",
    "spark.executor.instances": 2,
    "spark.yarn.appMasterEnv.SPARK_LOCAL_IP": "127.0.0.1",
    "spark.executorEnv.SPARK_LOCAL_IP": "127.0.0.1",
}


def manuals_line(mode):
    """The submit line for `client` or `cluster` mode."""
    lines = blocks(ROOT / "docs/running.md", "sh")
    (line,) = [one for one in lines if f"--master yarn --deploy-mode {mode}" in one]
    return line.rstrip()


def with_job(line, *words):
    """The same line for another job, on one executor, since each takes long to start."""
    return line[: line.index("jobs/")] + shlex.join(map(str, ["--num-executors", 1, *words]))


class Submitter:
    """An edge node: it has `jobs/`, the unpacked environment and Hadoop's configuration."""

    def __init__(self, hadoop, folder, archive):
        self.hadoop = hadoop
        self.folder = folder
        self.log = folder / "submit.log"
        self._cache = folder / "cache"
        roles = ("spark.yarn.appMasterEnv", "spark.executorEnv")
        caches = {f"{role}.NUMBA_CACHE_DIR": self._cache for role in roles}
        self._environment = submitting_environment(folder, _DEFAULTS | caches)
        self._environment["NUMBA_CACHE_DIR"] = str(self._cache)
        self._environment["HADOOP_CONF_DIR"] = str(hadoop.configuration)
        self._environment["SPARK_SUBMIT_OPTS"] = QUICK_JVM
        (folder / "jobs").symlink_to(ROOT / "jobs")
        (folder / "environment").mkdir()
        run_process("tar", "-xzf", archive, "-C", folder / "environment")
        hadoop.put(archive, "/apps/ditras-environment.tar.gz")

    @contextmanager
    def submitted(self, line, *, succeeds=True):
        """Gives the application's id while it runs, and then waits for its end."""
        earlier = self.hadoop.newest_application()
        options = {"env": self._environment, "cwd": self.folder}
        with started(["bash", "-c", line], self.log, **options) as self.process:
            self.wait_until(lambda: self.hadoop.newest_application() != earlier, "it is submitted")
            yield self.hadoop.newest_application()
            assert (self.process.wait(600) == 0) == succeeds, self._ends_of_logs()
        assert (self._cache / "ditras-spark").is_dir()
        assert not [*self._cache.rglob("*.nbi")], "The packed environment lacks these kernels."

    def wait_until(self, condition, what):
        def is_met():
            assert self.process.poll() is None, self._ends_of_logs()
            return condition()

        wait_until(is_met, what, pause_s=0.2)

    def _ends_of_logs(self):
        of_containers = self.hadoop.logs_of(self.hadoop.newest_application())
        logs = [self.log.read_text(), *of_containers.values()]
        return "\n=====\n".join(log[-3000:] for log in logs)
