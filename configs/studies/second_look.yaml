# GAL on the second look's boxes alone. A trained detector stays as it is, while a small look learns
# from scratch. Add --data PATH, INPUT.FRAME, and as MODEL.WEIGHTS a detector that has no look.
_BASE_: ../detection/fast_tiny.yaml
PLAN:
  ENABLED: true
MODEL:
  SECOND_LOOK:
    ENABLED: true
    NETWORK: tiny
SOLVER:
  IMS_PER_BATCH: 1
  MAX_ITER: 200
  BASE_LR: 0.0
  SECOND_LOOK:
    CROPS: 24
TEST:
  EVAL_PERIOD: 0
COMPARE:
  SEEDS: 10
