"""The ordinary build and search, inside Spark tasks. docs/spark.md is the guide.

The caller passes DataFrames, and no SparkSession is ever made here. The driver and every executor
must reach the index's URL, or see its folder under the same path.
"""

from diskmips.errors import import_extra

for _module in ("pyspark", "pyarrow"):
    import_extra(_module, "spark", "diskmips.spark")

from diskmips.spark.build_driver import build  # noqa: E402
from diskmips.spark.search_driver import search  # noqa: E402

__all__ = ["build", "search"]
