# The same for the paper's CIFAR-100 table. Add --data PATH.
_BASE_: frozen_cifar10.yaml
DATASETS:
  TRAIN: [cifar100]
GAL:
  ALPHA: 0.01
  HIDDEN: [256, 64, 32]
COMPARE:
  ARMS:
    - "released: GAL.OBJECTIVE released"
    - "lookahead: GAL.ENABLED False SOLVER.LOOKAHEAD.ENABLED True SOLVER.LOOKAHEAD.ALPHA 0.8"
    - "lookahead gal vs lookahead: GAL.ALPHA 0.001 GAL.BETA 5"
    - "lookahead released vs lookahead: GAL.ALPHA 0.001 GAL.BETA 5 GAL.OBJECTIVE released"
    - "adabound: GAL.ENABLED False SOLVER.OPTIMIZER adabound SOLVER.BASE_LR 0.001
      SOLVER.WEIGHT_DECAY 0.0005"
    - "adabound gal vs adabound: GAL.ALPHA 0.01 GAL.BETA 10"
    - "adabound released vs adabound: GAL.ALPHA 0.01 GAL.BETA 10 GAL.OBJECTIVE released"
