# A multilayer perceptron for your own table. Add --data PATH DATASETS.TARGET <column>.
TASK: regression
OUTPUT_DIR: output/table
SEED: 0
MODEL:
  REGRESSOR:
    HIDDEN: [256, 64]
DATASETS:
  DATES: auto
SOLVER:
  IMS_PER_BATCH: 128
  EPOCHS: 40.0
  OPTIMIZER: adamw
  BASE_LR: 0.003
  WEIGHT_DECAY: 0.05
  LR_SCHEDULER_NAME: WarmupCosineLR
  WARMUP_EPOCHS: 1.0
  LOG_PERIOD: 50
GAL:
  ALPHA: 0.001
  BETA: 0.001
  HIDDEN: [128, 4]
TEST:
  EVAL_EPOCHS: 4.0
