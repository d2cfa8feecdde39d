"""The observations, the threshold, and the terms of the likelihood."""
