"""A population of random specimens, on which the verdict is trained and with which it can be tested.

One seed draws everything: the molecules (`molecules`, `motions`), the junk (`junk`), and the conditions of
the experiment (`conditions`). Whole micrographs are then filled (`layout`), exposed (`exposure`) and picked
(`pickers`), and `specimens` puts these steps together. See "Random specimens" in docs/simulate.md.

Bodies are `Beads` with lengths in Å. A bead's mass is the number of protein atoms that would scatter as much.
The ranges of the random numbers are written where they are drawn, and are meant to be wider than real life.
"""
