# Random LCPs that are singular, ill-conditioned, degenerate, sparse or not monotone
problems:
  - rank_deficient
  - ill_conditioned
  - degenerate
  - sparse_lcp
  - p_matrix
  - {name: bimatrix_game, levels: [0, 3]}
n: [20, 100]
seeds: 10
methods: [auto, smoothing, algorithm1, newton_min, fischer_burmeister, interior_point]
theta: [rational, exponential]
time_limit: 60
