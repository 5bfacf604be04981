# The label head against plain training, under the classifier's own plan. It decides a rule of the
# plan, so it is judged on held-out training images. Add --data PATH.
_BASE_: ../classification/small_cnn.yaml
PLAN:
  ENABLED: true
DATASETS:
  VAL_FRACTION: 0.33
GAL:
  HEAD: label
  ALPHA: 0.3
COMPARE:
  SEEDS: 8
  SPLIT: val
  NOISE: false
