"""From validated settings to the instances and solvers of a study."""
