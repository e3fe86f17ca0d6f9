"""How the library runs on JAX: compiling, padding, loops, sharding and implicit derivatives."""
