# Large sparse LCPs: grids in one, two and three dimensions, and random systems
problems:
  - {name: optimal_stopping, n: [1000, 10000], drift: [-0.01, 0.01]}
  - {name: obstacle, n: [2500, 10000]}
  - {name: obstacle_3d, n: [1000, 8000]}
  - {name: sparse_lcp, n: [1000, 10000]}
  - {name: saddle_point, n: [1000, 10000]}
seeds: 3
methods: [auto, smoothing, algorithm1, fischer_burmeister, interior_point]
tol: 1.0e-6 # optimal_stopping has entries near 1e6 at n = 10,000, so rounding rules out 1e-9
time_limit: 20
