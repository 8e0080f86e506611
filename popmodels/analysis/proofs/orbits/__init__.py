"""What a theory can say of all orbits: bounds, cycles and attraction."""
