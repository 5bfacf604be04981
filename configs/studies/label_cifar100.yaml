# The same for CIFAR-100, where the search gave the head a higher rate than plain training.
# Add --data PATH.
_BASE_: label_cifar10.yaml
DATASETS:
  TRAIN: [cifar100]
SOLVER:
  BASE_LR: 0.03536
COMPARE:
  ARMS:
    - "tuned head: SOLVER.BASE_LR 0.05"
