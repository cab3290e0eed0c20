"""The least change that makes a study safe."""
