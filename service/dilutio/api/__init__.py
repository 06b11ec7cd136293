"""The HTTP API and the dashboard. They run in a process of their own, which `server.serve` is the whole of."""
