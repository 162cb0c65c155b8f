"""The strategies and the study's ServerApp, which connect the aggregator to Flower."""
