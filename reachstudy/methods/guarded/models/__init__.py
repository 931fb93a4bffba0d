"""The functions' values and their local model: exact, by differences, or with cuts on kinks."""
