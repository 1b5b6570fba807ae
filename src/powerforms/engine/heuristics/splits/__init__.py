"""The search for plans that split busbars."""
