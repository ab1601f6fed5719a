"""Array models: the steering vector of a direction (the array manifold), its derivatives, and the field of view."""
