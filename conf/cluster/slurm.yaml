defaults:
  - _batch
  - _self_

kind: slurm
