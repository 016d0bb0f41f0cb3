defaults:
  - _batch
  - _self_

kind: torque
