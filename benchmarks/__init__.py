"""Speed and quality beside other k-means, run as `python -m benchmarks.NAME`."""
