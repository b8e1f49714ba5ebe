"""A model over HTTP, by the UM-Bridge protocol 1.0."""
