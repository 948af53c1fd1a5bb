"""The way from a geometry's maps to the native operators."""
