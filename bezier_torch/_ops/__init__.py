"""The native operators, their derivatives, and the choice between them and plain torch."""
