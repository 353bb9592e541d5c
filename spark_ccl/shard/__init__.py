"""One partition's points, lists, bounds and sums, wherever it runs."""
