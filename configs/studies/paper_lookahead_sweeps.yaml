# The paper's sweeps of alpha, beta and the head with Lookahead, on CIFAR-100 at full size. Needs GPUs.
_BASE_: ../classification/cifar100_lookahead.yaml
COMPARE:
  SEEDS: 3
  NOISE: false
  SWEEPS:
    - GAL.ALPHA 0.0001 0.001 0.01 0.1
    - GAL.BETA 0.1 1 5 10
    - GAL.HIDDEN 256 256,64 256,64,32 256,64,32,16
