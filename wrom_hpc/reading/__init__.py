"""Users' text: encodings, numerals, tables and expressions."""
