"""The kinds of problem as Firedrake forms, with their checks and their assembly."""
