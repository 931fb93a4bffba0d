"""Tables as people save them: starts, cases and data."""
