"""Joining on Spark: near clusters form a region, and a query goes once to each that it visits."""
