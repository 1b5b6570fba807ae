"""Arrays, files and validators: what every layer uses."""
