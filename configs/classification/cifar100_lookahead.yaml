# The paper's CIFAR-100 run with Lookahead around SGD.
_BASE_: cifar100_sgd.yaml
OUTPUT_DIR: output/cifar100_lookahead
SOLVER:
  LOOKAHEAD:
    ENABLED: true
    K: 5
    ALPHA: 0.8
GAL:
  ALPHA: 0.001
  BETA: 5.0
