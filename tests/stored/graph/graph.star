
# version 30001

data_graph

_mfvdmFormatVersion                       1
_mfvdmNodeCount                           3
_mfvdmNeighborCount                       2
_mfvdmSource                              particles.star
_mfvdmSourceAbsolute                      /project/particles.star
_mfvdmSettings                            {"diffusion":{"time":2.0},"note":"it\u0027s\u0020\u0023\u0020a\u0020\"test\""}


# version 30001

data_edges

loop_
_mfvdmNode #1
_mfvdmNeighbor #2
_mfvdmMirrored #3
_mfvdmAngle #4
_mfvdmAffinity #5
0 1 0 10.5 0.9
0 2 1 -170.25 0.5
1 0 0 -10.5 0.9
1 0 1 33.0 1e-07
2 1 1 0.1 0.25


# version 30001

data_nodes

loop_
_rlnOriginXAngst #1
_rlnOriginYAngst #2
_mfvdmScore #3
1.5 -2.0 1.0
0.0 0.3 0.5
-7.0 4.0 0.0


# version 30001

data_extra_1

_mfvdmName                                has_angles
_mfvdmType                                bool
_mfvdmShape                               []


# version 30001

data_extra_1_values

loop_
_mfvdmValue #1
1


# version 30001

data_extra_2

_mfvdmName                                spectrum_eigenvalues
_mfvdmType                                float32
_mfvdmShape                               [2,2]


# version 30001

data_extra_2_values

loop_
_mfvdmValue #1
0.9
nan
0.8
0.7

