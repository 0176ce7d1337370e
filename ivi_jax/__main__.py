from ivi_jax.cli.main import entry_point

entry_point()
