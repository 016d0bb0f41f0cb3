# The paper's Example 6.4: an ODE with |x| as an LCP on 100 nodes, in both schemes
problems:
  - {name: ode, scheme: [printed, centred]}
n: 100
methods: algorithm1
theta: [rational, exponential]
max_iter: 1000
solutions: true
