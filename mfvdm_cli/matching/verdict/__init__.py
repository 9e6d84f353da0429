"""The verdict: which templates and which picks show a molecule. It first measures, and then decides.

- `measuring` turns a fit's templates into a `Measures` table, with the help of `members`, `rigidity`,
  `shapes`, `balls` and `pairs`. `masses` measures each pick. Nothing there decides anything.
- `deciding` turns those measures into a probability for each template. `picks` then gives one to each pick,
  with the help of `populations`. These are pure functions, which apply the neural networks in `networks`.
- `judging` does both steps for a fit.

docs/verdict.md says what the networks read, what they were trained on, and how well they do.
"""
