# One third of the paper's regression table, on ten seeds.
_BASE_: ../regression/boston.yaml
COMPARE:
  SEEDS: 10
TEST:
  EVAL_EPOCHS: 5.0
