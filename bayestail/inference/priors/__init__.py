"""What the user believes."""
