"""The command line: thin commands over the library. Nothing here imports JAX until it must."""
