"""Ways to go on where the model gives none: each moves some runs' iterates, or leaves them."""
