"""The verdict: which templates and which picks show a molecule. It first measures, and then decides.

- `measuring` turns a fit into a `Measures` table, with the help of `members`, `rigidity`, `shapes`, `balls`
  and `pairs`. Nothing there decides anything.
- `deciding` turns that table into a probability for each template, and `picks` gives one to each pick. Both
  are pure functions, which apply the small neural networks in `networks`.
- `judging` does both steps for a fit.

docs/verdict.md says what the networks read, what they were trained on, and how well they do.
"""
