"""From class averages to 3D density maps: projection, orientation, refinement and symmetry.

`ab_initio.py` holds the course of a reconstruction, and docs/maps.md explains the method.

The modules share these terms:

- A *map* or *volume* is a cubic array [z, y, x] whose centre is voxel size // 2.
- A *frame* is a (3, 3) rotation whose rows are an image's x axis, its y axis and its viewing direction, in
  the molecule's coordinates. It holds the same information as three Euler angles.
- A *group* is a point group, as the (G, 3, 3) array of its rotations. The identity comes first.
- A *shell* of a map, or a *ring* of an image, is a spatial frequency in cycles per box. The *band* is the
  last ring that is used.
- A *template* is a projection of a map, as the C coefficients of a steerable basis.
"""
