"""Running the pending cells of a plan.

The driver (`dispatch`) hands batches to Dask workers. A worker solves nothing itself: each of its
threads keeps a `lane` to a `child` process, which it can outlive and kill, and which runs
`solving`. `messages` defines what passes between the three.
"""
