# The paper's settings, for --config. It ran PMMH with 600 particles.
# The bridge's weights are heavy-tailed on these data, which pulls c5 down. Use this file to
# repeat the paper's run, and the defaults for a posterior to rely on.
dynamics: cle
dt: 0.1
filter: bridge
sampler: cpmmh
moves: walk
particles: 90
rho: 0.99
iterations: 200000
