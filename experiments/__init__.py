"""Run each from the repository's root, such as `python -m experiments.benchmarks.speed`."""
