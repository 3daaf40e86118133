"""Where runs are made: on this machine, by an executor, or as Slurm jobs."""
