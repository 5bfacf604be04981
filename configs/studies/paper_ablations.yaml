# The paper's CIFAR-100 ablations with SGD, at full size. Needs GPUs.
_BASE_: ../classification/cifar100_sgd.yaml
COMPARE:
  SEEDS: 3
  ARMS:
    - "uniform noise: GAL.HEAD uniform"
    - "unnormalised uniform: GAL.HEAD uniform GAL.NORMALIZE False"
    - "unnormalised normal: GAL.HEAD normal GAL.NORMALIZE False"
    - "cnn 256: GAL.HEAD cnn GAL.HIDDEN 256"
    - "cnn 256-64: GAL.HEAD cnn GAL.HIDDEN 256,64"
    - "cnn 256-64-32: GAL.HEAD cnn"
    - "cnn 256-64-32-16: GAL.HEAD cnn GAL.HIDDEN 256,64,32,16"
  SWEEPS:
    - GAL.POLICY lt always never
    - GAL.ALPHA 0.0001 0.001 0.01 0.1
    - GAL.BETA 0.1 1 5 10
    - GAL.HIDDEN 256 256,64 256,64,32 256,64,32,16
