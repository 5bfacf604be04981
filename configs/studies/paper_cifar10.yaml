# The paper's CIFAR-10 table at full size: SGD, Lookahead and AdaBound. Needs GPUs.
_BASE_: ../classification/cifar10_sgd.yaml
COMPARE:
  SEEDS: 3
  ARMS:
    - "lookahead: GAL.ENABLED False SOLVER.LOOKAHEAD.ENABLED True SOLVER.LOOKAHEAD.ALPHA 0.8"
    - "lookahead gal vs lookahead: GAL.ALPHA 0.01 GAL.BETA 1"
    - "adabound: GAL.ENABLED False SOLVER.OPTIMIZER adabound SOLVER.BASE_LR 0.001
      SOLVER.WEIGHT_DECAY 0.0005"
    - "adabound gal vs adabound: GAL.ALPHA 0.01 GAL.BETA 10"
