# The paper's detection settings for GAL on a shortened fast_tiny.yaml. Add --data PATH.
_BASE_: ../detection/fast_tiny.yaml
INPUT:
  MIN_SIZE_TRAIN: [240]
  MIN_SIZE_TEST: 240
SOLVER:
  MAX_ITER: 600
  WARMUP_ITERS: 50
TEST:
  EVAL_PERIOD: 200
