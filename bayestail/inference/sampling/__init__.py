"""The PyMC model, NUTS, the direct sampler and pooling."""
