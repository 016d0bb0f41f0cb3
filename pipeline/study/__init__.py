"""The command that looks after a study: `status`, `merge`, `drop`, `rename` and `export`."""
