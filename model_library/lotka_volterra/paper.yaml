# The paper's settings, for --config. It ran PMMH with 28 particles.
dynamics: cle
dt: 0.2
filter: bridge
sampler: cpmmh
moves: walk
particles: 19
rho: 0.99
iterations: 100000
