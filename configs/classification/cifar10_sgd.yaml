# The paper's CIFAR-10 run with SGD: EfficientNet-B1 from ImageNet weights.
TASK: classification
OUTPUT_DIR: output/cifar10_sgd
SEED: 0
MODEL:
  WEIGHTS: imagenet
  PIXEL_MEAN: [125.307, 122.961, 113.8575]  # 255 x (0.4914, 0.4822, 0.4465)
  PIXEL_STD: [51.5865, 50.847, 51.255]  # 255 x (0.2023, 0.1994, 0.2010)
  CLASSIFIER:
    NAME: timm/efficientnet_b1.ft_in1k
    DROPOUT: 0.2  # EfficientNet-B1's own rates
    DROP_PATH: 0.2
DATASETS:
  TRAIN: [cifar10]
DATALOADER:
  NUM_WORKERS: -1
INPUT:
  SIZE: 224
SOLVER:
  IMS_PER_BATCH: 320
  EPOCHS: 300.0
  STEP_EPOCHS: [100, 200]
  OPTIMIZER: sgd
  BASE_LR: 0.05
  MOMENTUM: 0.9
  WEIGHT_DECAY: 0.00001
GAL:
  ALPHA: 0.001
  BETA: 1.0
  HIDDEN: [100, 32, 16]
TEST:
  EVAL_EPOCHS: 1.0
