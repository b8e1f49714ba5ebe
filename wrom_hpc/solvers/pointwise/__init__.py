"""Full solves of problems with pointwise terms, linear or not."""
