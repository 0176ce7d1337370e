"""All that knows about XLA: compiled programs, their cache, threads, devices and fusion."""
