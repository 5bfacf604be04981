# The paper's model and GAL settings: COCO's DETR-R50, whose decoder adapts to new classes on a cache
# of views. A run takes about a minute. The margin is the paper's gain on COCO. Add --data PATH.
_BASE_: ../detection/detr_r50.yaml
OUTPUT_DIR: output/coco_start
SEED: 0
MODEL:
  WEIGHTS: facebook/detr-resnet-50
  BACKBONE:
    FREEZE_AT: 5
  DETR:
    FREEZE_ENCODER: true
    DROPOUT: 0.0
DATASETS:
  TRAIN: []
  TEST: []
DATALOADER:
  NUM_WORKERS: 0
  VIEWS: 4
INPUT:
  FRAME: [480, 352]
  CROP:
    ENABLED: false
  ZOOM: [0.8, 1.4]
  COLOR_JITTER: 0.25
  SATURATION: 0.3
SOLVER:
  IMS_PER_BATCH: 4
  MAX_ITER: 150
  BASE_LR: 0.001  # of the class head; the decoder has a tenth of it
  LR_SCHEDULER_NAME: WarmupCosineLR
  WARMUP_ITERS: 20
  EMA_DECAY: 0.9
  AMP:
    ENABLED: true
TEST:
  EVAL_EPOCHS: 0.0
COMPARE:
  MARGIN: 0.5
