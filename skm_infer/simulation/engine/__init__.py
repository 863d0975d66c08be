"""The compiled algorithms of stochastic simulation, which serve every network."""
