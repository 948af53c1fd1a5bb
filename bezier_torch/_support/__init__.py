"""Input handling and numerical building blocks that know nothing of manifolds."""
