"""Running the pending cells of a plan. The folders go by where their code runs.

`driver`
    The process that the user starts. It cuts the backlog into parcels, decides which thread gets
    which, judges whose fault a failure is, and alone writes to the store.
`clusters`
    Starts and stops the Dask scheduler and its workers: on this machine, or in batch jobs.
`worker`
    Each thread of a Dask worker runs one task for the whole run, a supervisor. It solves nothing
    itself, but keeps a child process, which it can outlive and kill. The child runs the bench.

Parcels and reports travel on the connections that Dask keeps open anyway::

    driver/dispatch - driver/connection - clusters/relay - worker/connection - worker/supervisor

`messages` defines what passes between them, `shipping` the user's code that goes along, and
`provenance` what each process records of itself.
"""
