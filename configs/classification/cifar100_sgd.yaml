# The paper's CIFAR-100 run with SGD.
_BASE_: cifar10_sgd.yaml
OUTPUT_DIR: output/cifar100_sgd
DATASETS:
  TRAIN: [cifar100]
GAL:
  ALPHA: 0.01
  BETA: 1.0
  HIDDEN: [256, 64, 32]
