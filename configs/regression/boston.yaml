# The paper's Boston housing run. Model, head, alpha, beta and Adam are the paper's; it gives no
# split, scaling, rate or length, so those are ours. Give the table with --data.
_BASE_: table.yaml
OUTPUT_DIR: output/boston
MODEL:
  REGRESSOR:
    HIDDEN: [100, 50]
DATASETS:
  TRAIN: [boston]
  TARGET: [medv]
SOLVER:
  OPTIMIZER: adam
  WEIGHT_DECAY: 0.0
  IMS_PER_BATCH: 32
  EPOCHS: 100.0
  BASE_LR: 0.003
GAL:
  ALPHA: 0.001
  BETA: 0.001
  HIDDEN: [16, 4]
