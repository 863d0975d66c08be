"""The exact likelihood of the jump process, by finite state projection."""
