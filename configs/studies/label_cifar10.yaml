# The label head against plain training, each with the setting that tools/search_heads.py chose on
# held-out training images. Add --data PATH.
_BASE_: frozen_cifar10.yaml
SOLVER:
  BASE_LR: 0.025
GAL:
  HEAD: label
  ALPHA: 0.3
COMPARE:
  MARGIN: 0.0
  MAX_SEEDS: 0
  SEEDS: 20
  ARMS: []
