"""From the command line and YAML files to validated settings."""
