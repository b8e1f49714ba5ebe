"""Weighted reduced order models for elliptic PDEs with random inputs."""

__version__ = "0.1.0"
