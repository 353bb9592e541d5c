"""Driver-side decisions: seeding, rounds, renewal of lists, choice of k, refinement."""
