# A small detector that learns from scratch on a CPU, in minutes. Add --data PATH.
# Its length is in steps, which suits a few hundred images; give larger sets a larger MAX_ITER.
TASK: detection
OUTPUT_DIR: output/fast_tiny
SEED: 0
MODEL:
  BACKBONE:
    NAME: tiny
    WIDTHS: [16, 48, 96, 128]
    LEVELS: 2
  DETR:
    PROPOSALS: true
    CLASS_LOSS: focal
    CLASS_WEIGHT: 2.0
    HIDDEN_DIM: 96
    NHEADS: 4
    DIM_FEEDFORWARD: 256
    ENC_LAYERS: 1
    DEC_LAYERS: 2
    NUM_OBJECT_QUERIES: 50
    DROPOUT: 0.0
INPUT:
  MIN_SIZE_TRAIN: [288]
  MAX_SIZE_TRAIN: 512
  MIN_SIZE_TEST: 288
  MAX_SIZE_TEST: 512
  ZOOM: [0.6, 1.4]
  SPLICE: 0.5
  COLOR_JITTER: 0.25
SOLVER:
  IMS_PER_BATCH: 8
  MAX_ITER: 3000
  LR_SCHEDULER_NAME: WarmupCosineLR
  BASE_LR: 0.003
  WARMUP_ITERS: 100
  WEIGHT_DECAY: 0.15
  EMA_DECAY: 0.995
  CLIP_GRADIENTS:
    ENABLED: true
    CLIP_VALUE: 1.0
  AMP:
    ENABLED: true
  CHECKPOINT_PERIOD: 500
TEST:
  EVAL_PERIOD: 1000
