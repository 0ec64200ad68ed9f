"""Measurements behind the figures in docs/. Run `make bench`, or `python -m benchmarks SECTION…`."""
