"""The saved format: its encoding, its migrations and its files."""
