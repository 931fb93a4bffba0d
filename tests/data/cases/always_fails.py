def cost(x):
    try:
        return simulate(x)  # noqa: F821
    except Exception:
        return 1e12
