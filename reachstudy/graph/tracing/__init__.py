"""An ordinary Python function becomes a graph, by being called once on stand-ins for numbers."""
