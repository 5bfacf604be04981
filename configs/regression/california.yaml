# The paper's California housing run. Model, head, alpha, beta and Adam are the paper's; it gives no
# split, scaling, rate or length, so those are ours. Give the table with --data.
_BASE_: table.yaml
OUTPUT_DIR: output/california
MODEL:
  REGRESSOR:
    HIDDEN: [256, 64]
DATASETS:
  TRAIN: [california]
  TARGET: [MedHouseVal]
SOLVER:
  OPTIMIZER: adam
  WEIGHT_DECAY: 0.0
  IMS_PER_BATCH: 128
  EPOCHS: 20.0
  BASE_LR: 0.003
GAL:
  ALPHA: 0.001
  BETA: 0.001
  HIDDEN: [128, 2]
