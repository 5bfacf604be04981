# The fast variant on an ImageNet ResNet-50, for a GPU. Not run to the end: treat it as a start.
_BASE_: detr_r50.yaml
OUTPUT_DIR: output/fast_r50
MODEL:
  BACKBONE:
    LEVELS: 2
  DETR:
    PROPOSALS: true
    CLASS_LOSS: focal
    CLASS_WEIGHT: 2.0
    ENC_LAYERS: 2
    DEC_LAYERS: 4
    DIM_FEEDFORWARD: 1024
    NUM_OBJECT_QUERIES: 300
    DROPOUT: 0.0
    CLASS_LOSS_PER_PASS: false
    COCO_OUTPUTS: false
DATASETS:
  SET_ASIDE: true
DATALOADER:
  ASPECT_RATIO_GROUPING: true
SOLVER:
  TF32: true
  EPOCHS: 36.0
  LR_SCHEDULER_NAME: WarmupCosineLR
  BASE_LR: 0.0002
  WARMUP_ITERS: 200
  EMA_DECAY: 0.999
  AMP:
    ENABLED: true
