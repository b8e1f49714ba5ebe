"""The built-in mesh, mesh files, their groups and their partition."""
