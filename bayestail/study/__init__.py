"""A TOML study: its keys, and running it."""
