"""Starting and stopping workers: on this machine, in batch jobs, or on a running cluster."""
