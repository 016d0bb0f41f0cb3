# The paper's Table 3: the projection method with six λ on P1 to P8
problems: [p1, p2, p3, p4, p5, p6, p7, p8]
n: [10, 100, 500, 1000]
methods:
  - {name: projection, lam: [0.1, 1, 10, 20, 50, 100]}
max_iter: 1000
repeats: 3
