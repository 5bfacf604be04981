# The paper's COCO table at full size, which has four runs, one to a row. Run it with --num-gpus 4.
_BASE_: ../detection/detr_r50.yaml
COMPARE:
  SEEDS: 1
  NOISE: false
  ARMS:
    - "r101: GAL.ENABLED False MODEL.BACKBONE.NAME resnet101"
    - "r101 gal vs r101: GAL.ENABLED True"
