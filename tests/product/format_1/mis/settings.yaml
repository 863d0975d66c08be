dynamics: cle
dt: 0.5
sampler: mis
moves: walk
chains: 2
iterations: 50
seed: 1
