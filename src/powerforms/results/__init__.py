"""The result of a solve: its tables, its JSON and its summary."""
