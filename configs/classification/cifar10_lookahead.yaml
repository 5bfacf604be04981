# The paper's CIFAR-10 run with Lookahead around SGD.
_BASE_: cifar10_sgd.yaml
OUTPUT_DIR: output/cifar10_lookahead
SOLVER:
  LOOKAHEAD:
    ENABLED: true
    K: 5
    ALPHA: 0.8
GAL:
  ALPHA: 0.01
  BETA: 1.0
