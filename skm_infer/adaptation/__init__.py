"""Every automatic choice: the start, the target, the filter, the particles and the moves."""
