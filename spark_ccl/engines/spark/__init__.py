"""The Spark engine: shards stay on the executors, and each operation is one job."""
