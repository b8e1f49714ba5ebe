"""The statistics of a model's outputs, and their errors."""
