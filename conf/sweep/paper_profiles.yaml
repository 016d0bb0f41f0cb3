# The paper's Figures 3 and 4: profiles of five methods on 100 random LCPs
problems: random_lcp
n: [10, 50, 100, 200]
seeds: 25
methods: [algorithm1, newton_min, fischer_burmeister, interior_point]
theta: [rational, exponential]
max_iter: 1000
repeats: 3
