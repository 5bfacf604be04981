# The paper's CIFAR-10 table, for a CPU: its optimizers, rates, batch and GAL settings, on the last
# layer of an ImageNet EfficientNet. Add --data PATH.
_BASE_: ../classification/cifar10_sgd.yaml
MODEL:
  PIXEL_MEAN: [127.5, 127.5, 127.5]  # what these weights were trained with
  PIXEL_STD: [127.5, 127.5, 127.5]
  CLASSIFIER:
    NAME: tf_efficientnet_lite0.in1k
    DROPOUT: 0.0
    DROP_PATH: 0.0
    ZERO_HEAD: true
  BACKBONE:
    FREEZE_AT: 5
DATALOADER:
  NUM_WORKERS: 0
  CACHE_FEATURES: true
INPUT:
  SIZE: 128
  RANDOM_FLIP: none
SOLVER:
  EPOCHS: 15.0
  STEP_EPOCHS: [5, 10]  # thirds, as in the paper
  LOG_PERIOD: 80
TEST:
  EVAL_EPOCHS: 0.0
  IMS_PER_BATCH: 500
COMPARE:
  MARGIN: 0.1
  MAX_SEEDS: 300
  ARMS:
    - "released: GAL.OBJECTIVE released"
    - "lookahead: GAL.ENABLED False SOLVER.LOOKAHEAD.ENABLED True SOLVER.LOOKAHEAD.ALPHA 0.8"
    - "lookahead gal vs lookahead: GAL.ALPHA 0.01 GAL.BETA 1"
    - "lookahead released vs lookahead: GAL.ALPHA 0.01 GAL.BETA 1 GAL.OBJECTIVE released"
    - "adabound: GAL.ENABLED False SOLVER.OPTIMIZER adabound SOLVER.BASE_LR 0.001
      SOLVER.WEIGHT_DECAY 0.0005"
    - "adabound gal vs adabound: GAL.ALPHA 0.01 GAL.BETA 10"
    - "adabound released vs adabound: GAL.ALPHA 0.01 GAL.BETA 10 GAL.OBJECTIVE released"
