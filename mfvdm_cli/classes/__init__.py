"""Class averages, made from the templates and poses that matching has found.

The steps follow "Classes: `average`" in docs/method.md:

1. `assigning` and `partition` give each image a class and a first pose.
2. `accumulation` centres and turns each class (`framing`), and aligns and sums its members (`alignment`).
3. `summary` turns the sums into averages, resolutions (`half_sums`) and verdicts (`ranking`).

`placing`, `continuity` and `running_sums` add images to the classes of a live run. `sizes`,
`rotational_symmetry`, `shares` and `yields` measure the finished classes.
"""
