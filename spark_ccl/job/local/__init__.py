"""The job in one process, with no Java and no pyspark."""
