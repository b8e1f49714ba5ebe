"""Users' mesh files, read into plain arrays. Nothing here is collective or needs Firedrake."""
