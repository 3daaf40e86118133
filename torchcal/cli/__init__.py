"""The command line. Importing a module here registers its commands; none imports torch until it runs."""

from torchcal.cli import campaigns, inspect, jobs, queries  # noqa: F401
