# The paper's detection settings for GAL on fast_tiny.yaml, cut to about a minute a run, so that
# many seeds can be had. The margin is the paper's gain on COCO. Add --data PATH.
_BASE_: ../detection/fast_tiny.yaml
INPUT:
  MIN_SIZE_TRAIN: [192]
  MIN_SIZE_TEST: 192
  ZOOM: [0.75, 1.3]
  SPLICE: 0.0
SOLVER:
  IMS_PER_BATCH: 4
  MAX_ITER: 1000
  WARMUP_ITERS: 50
  EMA_DECAY: 0.99
  LOG_PERIOD: 50
TEST:
  EVAL_PERIOD: 0
COMPARE:
  MARGIN: 0.5
