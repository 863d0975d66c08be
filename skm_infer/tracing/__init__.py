"""Records arithmetic on vectors of particles and turns it into machine code."""
