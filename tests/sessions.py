"""Starting real Spark sessions."""

import os
from pathlib import Path


def cluster_environment(folder=None):
    """What `local-cluster` needs in order to launch executors from a pip install.

    Executors work under SPARK_HOME. Given a folder, that is a set of links in it.
    """
    import pyspark

    home = installed = Path(pyspark.__file__).parent
    if folder is not None:
        home = folder / "spark"
        if not home.exists():
            home.mkdir()
            for part in ("bin", "jars", "python"):
                (home / part).symlink_to(installed / part)
    scala = next(home.glob("jars/scala-library-*.jar")).name.split("-")[2]
    return {"SPARK_HOME": str(home), "SPARK_SCALA_VERSION": scala.rsplit(".", 1)[0]}


def start(kind, folder, conf=None):
    from pyspark.sql import SparkSession

    builder = SparkSession.builder
    if kind == "connect":
        builder = builder.remote("local[2]")
    elif kind == "local-cluster":
        os.environ.update(cluster_environment(folder))
        builder = builder.master("local-cluster[2,1,1024]")
        builder = builder.config("spark.speculation", "true")
        builder = builder.config("spark.deploy.maxExecutorRetries", "-1")
    else:
        builder = builder.master("local[2]")
    settings = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.local.dir": str(folder / "local"),
        "spark.connect.grpc.binding.address": "127.0.0.1",
        **(conf or {}),
    }
    for name, value in settings.items():
        builder = builder.config(name, value)
    return builder.getOrCreate()
