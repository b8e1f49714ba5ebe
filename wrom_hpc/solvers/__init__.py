"""Full solves, their preconditioners, and bounds of the operator's spectrum."""
