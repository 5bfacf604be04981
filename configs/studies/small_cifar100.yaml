# The same for CIFAR-100. Add --data PATH.
_BASE_: small_cifar10.yaml
GAL:
  ALPHA: 0.01
  HIDDEN: [256, 64, 32]
