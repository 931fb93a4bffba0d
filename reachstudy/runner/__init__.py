"""The sweep: tasks, their dispatch, and the sandbox for users' code."""
