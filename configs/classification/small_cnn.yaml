# A small CNN that learns from scratch on a CPU, at 32 pixels. Add --data PATH.
TASK: classification
OUTPUT_DIR: output/small_cnn
SEED: 0
MODEL:
  CLASSIFIER:
    NAME: small_cnn
    WIDTHS: [32, 64, 128]
    LABEL_SMOOTHING: 0.1
INPUT:
  SIZE: 32
  SHIFT: 2
SOLVER:
  IMS_PER_BATCH: 128
  EPOCHS: 20.0
  OPTIMIZER: sgd
  BASE_LR: 0.1
  MOMENTUM: 0.9
  WEIGHT_DECAY: 0.001
  LR_SCHEDULER_NAME: WarmupCosineLR
  WARMUP_EPOCHS: 1.0
  AMP:
    ENABLED: true
  CHECKPOINT_PERIOD: 500
GAL:
  ALPHA: 0.01
  BETA: 1.0
  HIDDEN: [100, 32, 16]
TEST:
  EVAL_EPOCHS: 4.0
