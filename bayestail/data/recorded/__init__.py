"""How losses were recorded, and what that leaves known of each."""
