"""The public functions: one file for each job that a user can ask for, and what they share."""
