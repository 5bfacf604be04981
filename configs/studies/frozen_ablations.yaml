# The paper's ablations of noise, policy, alpha, beta and the MLP head, on frozen features.
# Add --data PATH, for CIFAR-100.
_BASE_: frozen_cifar100.yaml
COMPARE:
  MARGIN: 0.2
  MAX_SEEDS: 100
  ARMS:
    - "uniform noise: GAL.HEAD uniform"
    - "unnormalised uniform: GAL.HEAD uniform GAL.NORMALIZE False"
    - "unnormalised normal: GAL.HEAD normal GAL.NORMALIZE False"
  SWEEPS:
    - GAL.POLICY lt always never
    - GAL.ALPHA 0.0001 0.001 0.1
    - GAL.BETA 0.1 5 10
    - GAL.HIDDEN 256 256,64 256,64,32,16
