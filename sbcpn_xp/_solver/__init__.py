"""One step of Algorithm 1, under a driver that owns stopping, history and callbacks."""
