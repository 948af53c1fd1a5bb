"""Ways to turn a problem into an easier one with the same answer, and to turn that answer back."""
