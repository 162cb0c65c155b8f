"""The mod, the strategies and their configuration: the only code that imports Flower."""
