# The paper's CIFAR-10 settings for GAL on a narrow small CNN at half the resolution, for a CPU.
# Add --data PATH.
_BASE_: ../classification/small_cnn.yaml
MODEL:
  CLASSIFIER:
    WIDTHS: [16, 32, 64]
INPUT:
  SIZE: 16
  SHIFT: 1
SOLVER:
  EPOCHS: 6.0
GAL:
  ALPHA: 0.001
  HIDDEN: [100, 32, 16]
TEST:
  EVAL_EPOCHS: 2.0
