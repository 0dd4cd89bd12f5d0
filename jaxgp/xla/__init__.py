"""What exists only because of the compiler: loops, batching rules, sharding and hints."""
