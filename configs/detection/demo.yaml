# Finds handwritten digits in 96-pixel scenes. Needs no download and no GPU.
_BASE_: fast_tiny.yaml
OUTPUT_DIR: output/demo
MODEL:
  BACKBONE:
    WIDTHS: [32, 64, 96]
    LEVELS: 1
  DETR:
    NUM_OBJECT_QUERIES: 12
DATASETS:
  TRAIN: [digit_scenes]
INPUT:
  MIN_SIZE_TRAIN: [96]
  MAX_SIZE_TRAIN: 160
  MIN_SIZE_TEST: 96
  MAX_SIZE_TEST: 160
  RANDOM_FLIP: none
  ZOOM: [0.85, 1.1]
  SPLICE: 0.0
  COLOR_JITTER: 0.15
SOLVER:
  IMS_PER_BATCH: 16
  MAX_ITER: 2000
  BASE_LR: 0.002
  EMA_DECAY: 0.99
  WEIGHT_DECAY: 0.05
TEST:
  EVAL_PERIOD: 500
