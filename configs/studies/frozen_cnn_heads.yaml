# The paper's CNN heads, on frozen features. The larger ones make a step a hundred times as long,
# so the number of seeds is fixed. Add --data PATH, for CIFAR-100.
_BASE_: frozen_cifar100.yaml
COMPARE:
  MARGIN: 0.0
  MAX_SEEDS: 0
  SEEDS: 8
  ARMS:
    - "cnn 256: GAL.HEAD cnn GAL.HIDDEN 256"
    - "cnn 256-64: GAL.HEAD cnn GAL.HIDDEN 256,64"
    - "cnn 256-64-32: GAL.HEAD cnn"
    - "cnn 256-64-32-16: GAL.HEAD cnn GAL.HIDDEN 256,64,32,16"
