"""Building a model again and again, from more nodes and modes, until it is as good as asked."""
