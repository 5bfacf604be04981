# The paper's ImageNet table at full size. Run it with --num-gpus 8.
_BASE_: ../classification/imagenet_resnet50.yaml
COMPARE:
  SEEDS: 3
  ARMS:
    - "b2: GAL.ENABLED False MODEL.CLASSIFIER.NAME timm/efficientnet_b2 INPUT.SIZE 260"
    - "b2 gal vs b2: GAL.HIDDEN 512,256"
