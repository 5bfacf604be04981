# Classifies scikit-learn's handwritten digits, in seconds. Needs no download.
_BASE_: small_cnn.yaml
OUTPUT_DIR: output/demo_classification
MODEL:
  CLASSIFIER:
    WIDTHS: [16, 32]
DATASETS:
  TRAIN: [digits]
INPUT:
  SIZE: 8
  SHIFT: 0
  RANDOM_FLIP: none
SOLVER:
  IMS_PER_BATCH: 64
