# The paper's settings, for --config. It also ran 2 particles, and PMMH with 50.
dynamics: cle
dt: 0.2
filter: bridge
sampler: cpmmh
moves: walk
particles: 1
rho: 0.99
iterations: 20000
