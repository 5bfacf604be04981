# The paper's COCO run: DETR-R50 with GAL for 150 epochs, on 4 GPUs with 2 images each.
# For 8 or 16 GPUs see docs/distributed.md. docs/method.md lists where it differs from DETR's code.
TASK: detection
OUTPUT_DIR: output/detr_r50
SEED: 42
MODEL:
  WEIGHTS: imagenet
  BACKBONE:
    NAME: resnet50
  DETR:
    CLASS_LOSS_PER_PASS: true
    COCO_OUTPUTS: true
DATASETS:
  TRAIN: [coco_2017_train]
  TEST: [coco_2017_val]
  SET_ASIDE: false
DATALOADER:
  NUM_WORKERS: -1
  ASPECT_RATIO_GROUPING: false
INPUT:
  CROP:
    ENABLED: true
SOLVER:
  IMS_PER_BATCH: 8
  EPOCHS: 150.0
  STEP_EPOCHS: [100]
  OPTIMIZER: adamw
  BASE_LR: 0.0001
  BACKBONE_MULTIPLIER: 0.1
  WEIGHT_DECAY: 0.0001
  TF32: true
  CLIP_GRADIENTS:
    ENABLED: true
    CLIP_VALUE: 0.1
GAL:
  ENABLED: true
  ALPHA: 0.01
  BETA: 1.0
  HIDDEN: [64, 16]
TEST:
  EVAL_EPOCHS: 1.0
