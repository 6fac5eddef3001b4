"""What the command line does: run files, jobs and their output folders."""
