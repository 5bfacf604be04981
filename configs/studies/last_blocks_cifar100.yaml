# The paper's CIFAR-100 run with SGD, with the network's last blocks trained too, since a gain might
# come through the backbone. Add --data PATH.
_BASE_: frozen_cifar100.yaml
MODEL:
  BACKBONE:
    FREEZE_AT: 4
    FREEZE_DEPTHWISE: true
INPUT:
  SIZE: 96
SOLVER:
  IMS_PER_BATCH: 128
  EPOCHS: 3.0
  STEP_EPOCHS: [2]
  LOG_PERIOD: 40
COMPARE:
  MARGIN: 0.4
  ARMS: []
