"""What every other package may use: sharding, precision, atomic writes, copies of modules."""
