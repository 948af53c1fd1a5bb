"""Adapters that let any geoopt manifold be used like one of ours."""
