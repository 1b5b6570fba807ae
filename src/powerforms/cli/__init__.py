"""The `powerforms` command."""
