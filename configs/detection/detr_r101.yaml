# The paper's COCO run with ResNet-101.
_BASE_: detr_r50.yaml
OUTPUT_DIR: output/detr_r101
MODEL:
  BACKBONE:
    NAME: resnet101
