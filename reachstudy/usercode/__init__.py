"""Users' Python: its identity, its files, its sandbox, and how it travels."""
