"""Seeded replicates, their delivery to workers, and progress bars."""
