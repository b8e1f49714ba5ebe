"""What problems that are not symmetric need: their solver, and their symmetric part."""
