"""What runs on a worker: a supervisor for each thread, and the child process that solves."""
