"""Put a compiled program in the place of real calls, for as long as that is safe."""
