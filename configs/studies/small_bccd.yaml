# The paper's detection settings for GAL on a shortened fast_tiny.yaml. Add --data PATH.
_BASE_: ../detection/fast_tiny.yaml
INPUT:
  MIN_SIZE_TRAIN: [240]
  MIN_SIZE_TEST: 240
  ZOOM: [0.75, 1.3]
  SPLICE: 0.0
SOLVER:
  MAX_ITER: 500
  WARMUP_ITERS: 50
TEST:
  EVAL_PERIOD: 250
