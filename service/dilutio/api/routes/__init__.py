"""The routes, by what answers them. All are coroutines, so that none waits for a thread that a query holds."""
