# The paper's settings, for --config. It ran PMMH with 55 particles, or 200 under the bootstrap filter.
dynamics: leap
dt: 0.2
filter: bridge
sampler: cpmmh
moves: walk
particles: 20
rho: 0.996
iterations: 100000
