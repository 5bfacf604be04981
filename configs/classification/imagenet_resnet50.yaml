# The paper's ImageNet run with ResNet-50. No script was released, so the recipe is EfficientNet's.
_BASE_: imagenet_efficientnet_b2.yaml
OUTPUT_DIR: output/imagenet_resnet50
MODEL:
  CLASSIFIER:
    NAME: timm/resnet50
INPUT:
  SIZE: 224
GAL:
  HIDDEN: [512, 128]
