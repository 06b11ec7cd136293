"""The demo: a simulated plant in its own process, and the real service connected to it."""
