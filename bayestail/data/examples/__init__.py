"""The examples: two real books, and one that is simulated."""
