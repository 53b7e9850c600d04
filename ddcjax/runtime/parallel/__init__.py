"""Running a batch as blocks, on cores, devices or an executor."""
