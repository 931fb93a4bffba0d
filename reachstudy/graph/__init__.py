"""The expression graph: one table of operations, derivatives, the parser and the tracer."""
