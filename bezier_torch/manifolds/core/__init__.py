"""What every manifold is built on: the interface of its maths, its geoopt methods, and the checks of its data."""
