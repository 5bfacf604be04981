# The paper's noise, policy, alpha, beta and head ablations on a shortened schedule.
# Add --data PATH, for CIFAR-100.
_BASE_: small_cifar100.yaml
SOLVER:
  EPOCHS: 2.0
TEST:
  EVAL_EPOCHS: 1.0
COMPARE:
  SEEDS: 4
  ARMS:
    - "uniform noise: GAL.HEAD uniform"
    - "unnormalised uniform: GAL.HEAD uniform GAL.NORMALIZE False"
    - "unnormalised normal: GAL.HEAD normal GAL.NORMALIZE False"
    - "cnn head: GAL.HEAD cnn"
  SWEEPS:
    - GAL.POLICY lt always never
    - GAL.ALPHA 0.001 0.01 0.1
    - GAL.BETA 0.1 1 10
