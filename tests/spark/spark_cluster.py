"""A real cluster of two executor processes, on loopback, that leaves nothing behind."""

import contextlib
import os
import shutil
import sys
from pathlib import Path

import pyspark
import pytest
from pyspark.sql import SparkSession
from pyspark.sql.pandas.types import from_arrow_schema

SPARK_HOME = Path(pyspark.__file__).parent
IS_SPARK_3 = pyspark.__version__.startswith("3.")
SETTINGS = {
    "spark.master": "local-cluster[2,1,1024]",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.connect.grpc.binding.address": "127.0.0.1",
    "spark.connect.grpc.binding.port": "0",
    "spark.master.rest.enabled": "false",
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.task.maxFailures": "2",
    "spark.locality.wait": "0",
    "spark.scheduler.minRegisteredResourcesRatio": "1",
    "spark.cores.max": "2",
    "spark.sql.shuffle.partitions": "2",
    "spark.sql.session.timeZone": "UTC",
    # Small, so that every task gets several batches.
    "spark.sql.execution.arrow.maxRecordsPerBatch": "25",
}


def require_java():
    home = os.environ.get("JAVA_HOME")
    if not shutil.which(os.path.join(home, "bin", "java") if home else "java"):
        pytest.fail(
            "The Spark tests need Java 17 or later. Install it, and put java on the PATH or "
            "set JAVA_HOME.",
            pytrace=False,
        )


@contextlib.contextmanager
def running_cluster(scratch):
    require_java()
    # The optimizing compiler would not pay for itself in jobs this short.
    java_options = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:-UsePerfData"
    environment = {
        "SPARK_HOME": SPARK_HOME,
        "SPARK_SCALA_VERSION": "2.12" if IS_SPARK_3 else "2.13",
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_LOCAL_DIRS": scratch,
        "DISKMIPS_CACHE": scratch / "cache",
        "PYSPARK_PYTHON": sys.executable,
        "JAVA_TOOL_OPTIONS": f"{java_options} -Djava.io.tmpdir={scratch}",
    }
    settings = {**SETTINGS, "spark.sql.warehouse.dir": str(scratch / "warehouse")}
    with pytest.MonkeyPatch.context() as patch, contextlib.ExitStack() as cleanup:
        for name, value in environment.items():
            patch.setenv(name, str(value))
        cleanup.callback(shutil.rmtree, scratch)
        cleanup.callback(_end_java)
        spark = SparkSession.builder.config(map=settings).getOrCreate()
        cleanup.callback(_remove_logs, spark.sparkContext.applicationId)
        cleanup.callback(spark.stop)
        yield spark


@contextlib.contextmanager
def connected(spark):
    """A Spark Connect client of the same cluster, which saves starting another."""
    from pyspark.sql.connect.session import SparkSession as RemoteSession

    package = spark._jvm.org.apache.spark.sql.connect.service
    service = getattr(getattr(package, "SparkConnectService$"), "MODULE$")
    service.start(spark._jsc.sc())
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_CONNECT_MODE_ENABLED", "1")
        remote = RemoteSession.builder.remote(f"sc://127.0.0.1:{service.localPort()}").create()
        with contextlib.closing(remote.client):
            yield remote
            remote.client.release_session()


def frame_of(spark, table):
    if IS_SPARK_3:
        return spark.createDataFrame(table.to_pylist(), from_arrow_schema(table.schema))
    return spark.createDataFrame(table)


def _remove_logs(application):
    """A local cluster's workers can't be told to keep these elsewhere."""
    shutil.rmtree(SPARK_HOME / "work" / application, ignore_errors=True)
    with contextlib.suppress(OSError):
        (SPARK_HOME / "work").rmdir()


def _end_java():
    """Stopping a session leaves the driver's JVM running until Python exits."""
    context = pyspark.SparkContext
    gateway, context._gateway, context._jvm = context._gateway, None, None
    if gateway:
        gateway.shutdown()
        gateway.proc.stdin.close()
        gateway.proc.wait(60)
