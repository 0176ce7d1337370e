"""The `ivi-jax` command: the only part of the package that prints."""
