"""What a run's folder holds: its lock, checkpoints, fingerprint, basis file and results."""
