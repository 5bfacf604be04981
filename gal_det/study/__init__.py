"""Finding out whether GAL helped: paired runs, their statistics and figures; the toy surface."""
