"""Whether a JAX function can have jumps or kinks, read from its operations."""
