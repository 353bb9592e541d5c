"""The job on Spark. Rows stay on the executors."""
