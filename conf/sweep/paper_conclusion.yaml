# The claims of the paper's conclusion: iterations and precision of five methods on P1 to P8
problems: [p1, p2, p3, p4, p5, p6, p7, p8]
n: [10, 100, 500, 1000]
methods: [algorithm1, newton_min, fischer_burmeister, interior_point]
theta: [rational, exponential]
max_iter: 1000
