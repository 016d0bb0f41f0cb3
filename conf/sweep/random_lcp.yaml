# The paper's Example 6.2: 100 random LCPs, Algorithm 1 beside the baselines and our own methods
problems: random_lcp
n: [10, 50, 100, 200]
seeds: 25
methods: [algorithm1, newton_min, fischer_burmeister, interior_point, smoothing, auto]
theta: [rational, exponential]
epsilon: [1e-9, 1e-3, 1]
time_limit: 60
