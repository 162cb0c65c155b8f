"""A study's settings, a site's table and the analyses. They ask for sums, and know no Flower."""
