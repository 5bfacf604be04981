# The paper's diabetes run. Model, head, alpha, beta and Adam are the paper's; it gives no
# split, scaling, rate or length, so those are ours. Needs no download.
_BASE_: table.yaml
OUTPUT_DIR: output/diabetes
MODEL:
  REGRESSOR:
    HIDDEN: [64, 32]
DATASETS:
  TRAIN: [diabetes]
  TARGET: [target]
SOLVER:
  OPTIMIZER: adam
  WEIGHT_DECAY: 0.0
  IMS_PER_BATCH: 32
  EPOCHS: 20.0
  BASE_LR: 0.001
GAL:
  ALPHA: 0.001
  BETA: 0.001
  HIDDEN: [128, 4]
