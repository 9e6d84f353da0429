"""Maximum-likelihood classification: learning templates, finding each image's poses, and recognising junk.

- The model is in `mixture` and `poses`, its E-step in `likelihood` and `origin_search`, and the sums for its
  M-step in `statistics`.
- Training starts in `train`. It runs the loop in `em`, as often as `schedule` says, and returns a `Fit`.
- `verdict/` tells molecules from junk, and `families` groups the templates by molecule.
- `extend` carries a fit to further images, and `discovery` adds the templates that they need.
- `link` makes the graphs.

Shapes are written with n images, M templates, T poses of each image, C coefficients in the steerable basis,
and P Fourier pixels. Lengths in `_px` are in pixels of the working box. Log likelihood ratios are in nats,
which means that the logarithm is the natural one.
"""
