# The paper's ImageNet run with EfficientNet-B2, on 8 GPUs. The batch is the paper's; the authors'
# script has 800.
TASK: classification
OUTPUT_DIR: output/imagenet_efficientnet_b2
SEED: 42
MODEL:
  CLASSIFIER:
    NAME: timm/efficientnet_b2
    DROPOUT: 0.3
    DROP_PATH: 0.2
    LABEL_SMOOTHING: 0.1  # the default of timm's trainer, which the authors used
DATASETS:
  TRAIN: [imagenet]
DATALOADER:
  NUM_WORKERS: -1
INPUT:
  SIZE: 260
  TEST_CROP: 0.875
  RANDOM_RESIZED_CROP: true
  RAND_AUGMENT: rand-m9-mstd0.5
  RANDOM_ERASING: 0.2
SOLVER:
  IMS_PER_BATCH: 320
  EPOCHS: 90.0
  OPTIMIZER: rmsprop
  BASE_LR: 0.016
  EPS: 0.001
  WEIGHT_DECAY: 0.00001
  DECAY_NORM_AND_BIAS: false
  GAMMA: 0.97
  STEP_EVERY_EPOCHS: 2.4
  WARMUP_EPOCHS: 3.0
  WARMUP_FACTOR: 0.0000625  # from a rate of 1e-6
  EMA_DECAY: 0.9999
  AMP:
    ENABLED: true
GAL:
  ALPHA: 0.001
  BETA: 0.001
  HIDDEN: [512, 256]
TEST:
  EVAL_EPOCHS: 1.0
  IMS_PER_BATCH: 64
