# The paper's Table 2 and Figure 5: five methods on the model of two salts
problems: two_salts
methods:
  - {name: algorithm1, z0: 1}  # the start that the first row of Table 2 implies
  - newton_min
  - fischer_burmeister
  - interior_point
theta: [rational, exponential]
max_iter: 1000
histories: true
