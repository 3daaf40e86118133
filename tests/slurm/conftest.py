import os

# These tests cancel jobs and mark the node down, so they run only on the private Slurm of `make test-slurm`.
collect_ignore_glob = [] if os.environ.get("TORCHCAL_TEST_SLURM") else ["test_*.py"]
