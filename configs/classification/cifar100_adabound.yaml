# The paper's CIFAR-100 run with AdaBound.
_BASE_: cifar100_sgd.yaml
OUTPUT_DIR: output/cifar100_adabound
SOLVER:
  OPTIMIZER: adabound
  BASE_LR: 0.001
  WEIGHT_DECAY: 0.0005
  ADABOUND:
    FINAL_LR: 0.1
    GAMMA: 0.001
GAL:
  ALPHA: 0.01
  BETA: 10.0
