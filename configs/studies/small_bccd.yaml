# The paper's detection settings for GAL on a shortened fast_tiny.yaml. Add --data PATH.
_BASE_: ../detection/fast_tiny.yaml
INPUT:
  MIN_SIZE_TRAIN: [160]
  MIN_SIZE_TEST: 160
  ZOOM: [0.75, 1.3]
  SPLICE: 0.0
SOLVER:
  IMS_PER_BATCH: 4
  MAX_ITER: 400
  WARMUP_ITERS: 50
TEST:
  EVAL_PERIOD: 200
