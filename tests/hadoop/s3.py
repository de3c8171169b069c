"""An imitation of S3 on loopback, and the settings by which Hadoop's real S3A reaches only that."""

import logging
import re
import subprocess
import sys
import threading
from collections import Counter
from urllib.parse import unquote

import boto3
from moto.server import create_backend_app
from werkzeug.serving import make_server

from tests.hadoop.jars import S3A, fetched
from tests.jvm import as_flags, quick_jvm

_CLOUD = "org.apache.spark.internal.io.cloud"
COMMITTERS = {
    "default": {
        "fs.s3a.committer.name": "file",
        "spark.sql.sources.commitProtocolClass": (
            "org.apache.spark.sql.execution.datasources.SQLHadoopMapReduceCommitProtocol"
        ),
        "spark.sql.parquet.output.committer.class": (
            "org.apache.parquet.hadoop.ParquetOutputCommitter"
        ),
    },
    "magic": {
        "fs.s3a.committer.name": "magic",
        "spark.sql.sources.commitProtocolClass": f"{_CLOUD}.PathOutputCommitProtocol",
        "spark.sql.parquet.output.committer.class": f"{_CLOUD}.BindingParquetOutputCommitter",
    },
}
_KEYS_ONLY = "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider"


class Store:
    """The server, which notes each copy and lets `before_copy` see it."""

    def __init__(self):
        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self.app = create_backend_app("s3")
        self.copies = []
        self.before_copy = lambda _: None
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
            "fs.s3a.endpoint.region": "us-east-1",
            "fs.s3a.cross.region.access.enabled": "false",
            "fs.s3a.path.style.access": "true",
            "fs.s3a.access.key": "dummy",
            "fs.s3a.secret.key": "dummy",
            "fs.s3a.aws.credentials.provider": _KEYS_ONLY,
        }

    def __call__(self, request, respond):
        if "HTTP_X_AMZ_COPY_SOURCE" in request:
            self.before_copy(unquote(request["PATH_INFO"]))
            self.copies.append(unquote(request["PATH_INFO"]))
        return self.app(request, respond)

    def keys(self, prefix):
        listed = self.client.list_objects_v2(Bucket="lake", Prefix=prefix).get("Contents", [])
        return [one["Key"] for one in listed if not one["Key"].endswith("/")]

    def unfinished_uploads(self, prefix):
        return self.client.list_multipart_uploads(Bucket="lake", Prefix=prefix).get("Uploads", [])

    def download(self, prefix, folder):
        for key in self.keys(prefix):
            (folder / key).parent.mkdir(parents=True, exist_ok=True)
            self.client.download_file("lake", key, str(folder / key))
        return folder / prefix

    def copies_by_part(self):
        names = (re.search(r"part-\d+-[\w-]+", key) for key in self.copies)
        return Counter(name[0] for name in names if name)

    def start(self, committer, *flags):
        """`ditras` in a process of its own."""
        properties = {
            f"spark.hadoop.{key}" if key.startswith("fs.") else key: value
            for key, value in (self.properties | COMMITTERS[committer]).items()
        }
        settings = as_flags(properties | quick_jvm(jars=fetched(*S3A)))
        return subprocess.Popen([sys.executable, "-m", "ditras_spark", *map(str, flags), *settings])
