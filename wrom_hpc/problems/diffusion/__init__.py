"""The problem of a study with kind = "diffusion"."""
