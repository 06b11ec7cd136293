"""The running service: the clock, the plant, the engine and the store meet here."""
