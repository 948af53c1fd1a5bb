"""What every manifold is built on: the interface of its maths, its face to geoopt, and the checks of its data."""
