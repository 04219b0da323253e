"""A real cluster of two executor processes, on loopback, that leaves nothing behind."""

import contextlib
import os
import shutil
import sys
from pathlib import Path

import pyspark
import pytest
from pyspark.sql import SparkSession

SPARK_HOME = Path(pyspark.__file__).parent
SETTINGS = {
    "spark.master": "local-cluster[2,1,1024]",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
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
        "SPARK_SCALA_VERSION": "2.13",
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_LOCAL_DIRS": scratch,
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
