# The paper's problems and the classic hard ones, from every customary start
problems:
  - {name: p1, n: 1000}
  - {name: p2, n: 1000}
  - {name: p3, n: 1000}
  - {name: p4, start: [0, 1, 2, 3, 4, 5, 6, 7]}
  - {name: p5, start: [0, 1, 2, 3, 4, 5, 6, 7]}
  - p6
  - p7
  - p8
  - two_salts
  - {name: ode, scheme: [printed, centred]}
  - {name: josephy, start: [0, 1, 2, 3, 4, 5, 6, 7]}
  - {name: billups, start: [0, 1]}
  - mathiesen
  - {name: mathiesen, a: 0.75, b2: 1.0, b3: 0.5}
  - {name: kanzow, start: [0, 1, 2, 3, 4, 5, 6]}
  - hs66
  - {name: murty, n: [16, 128]}
  - {name: fathi, n: [16, 128]}
  - {name: ben_gharbia_gilbert, n: [3, 4, 51, 100]}
  - obstacle
  - journal_bearing
  - american_put
methods: [auto, smoothing, algorithm1, newton_min, fischer_burmeister, interior_point]
theta: [rational, exponential]
time_limit: 60
