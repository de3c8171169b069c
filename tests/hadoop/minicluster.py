"""Hadoop's own HDFS and YARN on loopback, in one JVM that Py4J drives."""

import os
import sys
from contextlib import contextmanager, suppress

import psutil
from py4j.java_gateway import GatewayParameters, JavaGateway, launch_gateway
from py4j.protocol import Py4JJavaError

from tests.cluster.servers import family_of, kill_family
from tests.hadoop.jars import MINICLUSTER, class_path, fetched
from tests.jvm import QUICK_JVM, SPARK_HOME

_FROM_SPARK = ("hadoop-client-*", "log4j-*", "slf4j-*", "jcl-*", "snappy-*", "commons-logging*")
_OPEN_PACKAGES = "--add-opens=java.base/java.lang=ALL-UNNAMED"
_SETTINGS = {
    "dfs.replication": 1,
    "yarn.nodemanager.bind-host": "127.0.0.1",
    "yarn.resourcemanager.bind-host": "127.0.0.1",
    "yarn.minicluster.yarn.nodemanager.resource.memory-mb": 8192,
    "yarn.scheduler.minimum-allocation-mb": 256,
    "yarn.scheduler.capacity.root.queues": "default",
    "yarn.scheduler.capacity.root.default.capacity": 100,
    "yarn.scheduler.capacity.maximum-am-resource-percent": 1,
    "yarn.resourcemanager.nodemanagers.heartbeat-interval-ms": 200,
    "yarn.nodemanager.disk-health-checker.enable": "false",  # a nearly full disk is no fault here
    "yarn.nodemanager.container-monitor.enabled": "false",
    "yarn.nodemanager.resource-monitor.interval-ms": 0,
}


class Hadoop:
    """`configuration` is the folder for HADOOP_CONF_DIR."""

    def __init__(self, jvm, pid, folder):
        self.pid = pid
        self.folder = folder
        self.configuration = folder / "conf"
        self._jvm = jvm
        self._hadoop = jvm.org.apache.hadoop
        settings = self._hadoop.yarn.conf.YarnConfiguration()
        for key, value in (_SETTINGS | {"hadoop.tmp.dir": folder / "tmp"}).items():
            settings.set(key, str(value))
        self._files = self._start_hdfs(settings)
        self._yarn = self._start_yarn(settings)
        self._store_configuration()

    def _start_hdfs(self, settings):
        disk = self._jvm.java.io.File(str(self.folder / "hdfs"))
        return self._hadoop.hdfs.MiniDFSCluster.Builder(settings, disk).build().getFileSystem()

    def _start_yarn(self, settings):
        yarn = self._hadoop.yarn.server.MiniYARNCluster("yarn", 1, 1, 1)
        yarn.init(settings)
        yarn.start()
        assert yarn.waitForNodeManagersToConnect(60_000)
        return yarn

    def _store_configuration(self):
        self.configuration.mkdir()
        stream = self._jvm.java.io.FileOutputStream(str(self.configuration / "core-site.xml"))
        settings = self._hadoop.conf.Configuration(self._yarn.getConfig())
        settings.unset("net.topology.node.switch.mapping.impl")  # a class that only this JVM has
        settings.writeXml(stream)
        stream.close()
        # YARN's defaults are loaded after core-site.xml, and only this file comes after them.
        (self.configuration / "yarn-site.xml").symlink_to("core-site.xml")

    def _path(self, name):
        return self._hadoop.fs.Path(str(name))

    def put(self, local, name):
        self._files.copyFromLocalFile(self._path(local), self._path(name))

    def get(self, name, local):
        self._files.copyToLocalFile(False, self._path(name), self._path(local), True)
        return local

    def make_folder(self, name):
        self._files.mkdirs(self._path(name))

    def exists(self, name):
        return self._files.exists(self._path(name))

    def has_match(self, pattern):
        return bool(self._files.globStatus(self._path(pattern)))

    def names_in(self, name):
        return sorted(one.getPath().getName() for one in self._files.listStatus(self._path(name)))

    def newest_application(self):
        """Its id, or None."""
        return max(self._applications(), default=None)

    def attempts_of(self, application):
        return self._applications()[application].getAppAttempts().size()

    def _applications(self):
        known = self._yarn.getResourceManager().getRMContext().getRMApps()
        return {name.toString(): known[name] for name in known}

    def logs_of(self, application):
        """By the container's id, which holds its attempt and its number."""
        files = sorted(self.folder.glob(f"**/yarn-logDir*/{application}/*/stdout"))
        return {file.parent.name: file.read_text() for file in files}

    def kill_container(self, container):
        """All its processes, but for the shell by which YARN learns of their end."""
        doomed = []
        for process in family_of(self.pid):
            with suppress(psutil.Error, ProcessLookupError):
                is_inside = process.environ().get("CONTAINER_ID") == container
                if is_inside and os.getsid(process.pid) != os.getsid(self.pid):
                    doomed.append(process)
        assert doomed
        for process in doomed:
            with suppress(psutil.NoSuchProcess):
                process.kill()


@contextmanager
def running_hadoop(folder):
    own = [jar for pattern in _FROM_SPARK for jar in (SPARK_HOME / "jars").glob(pattern)]
    options = [*QUICK_JVM.split(), _OPEN_PACKAGES, "-Xmx1g", f"-Djava.io.tmpdir={folder}"]
    options += [f"-Dtest.build.data={folder}", "-Djava.net.preferIPv4Stack=true"]
    if sys.platform == "linux":  # YARN starts a `chmod` for each file of the archive
        options.append("-Djdk.lang.Process.launchMechanism=VFORK")
    with (folder / "hadoop.log").open("w") as log:
        port, token, process = launch_gateway(
            classpath=class_path([*fetched(*MINICLUSTER), *own]),
            javaopts=options,
            die_on_exit=True,
            redirect_stdout=log,
            redirect_stderr=log,
            enable_auth=True,
            cwd=folder,
            return_proc=True,
        )
        gateway = JavaGateway(gateway_parameters=GatewayParameters(port=port, auth_token=token))
        try:
            yield Hadoop(gateway.jvm, process.pid, folder)
        except Py4JJavaError as error:
            raise RuntimeError(str(error)) from None  # its text goes with the JVM
        finally:
            gateway.close()
            kill_family(process.pid)
            process.wait()
