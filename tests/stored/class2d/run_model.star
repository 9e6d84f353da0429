
# version 30001

data_model_general

_rlnReferenceDimensionality               2
_rlnDataDimensionality                    2
_rlnOriginalImageSize                     32
_rlnCurrentResolution                     6.5
_rlnCurrentImageSize                      32
_rlnPaddingFactor                         2.0
_rlnIsHelix                               0
_rlnFourierSpaceInterpolator              1
_rlnMinRadiusNnInterpolation              10
_rlnPixelSize                             2.5
_rlnNrClasses                             4
_rlnNrBodies                              1
_rlnNrGroups                              2
_rlnNrOpticsGroups                        1
_rlnTau2FudgeFactor                       1.0
_rlnNormCorrectionAverage                 1.0
_rlnSigmaOffsetsAngst                     3.1767
_rlnOrientationalPriorMode                0
_rlnSigmaPriorRotAngle                    0.0
_rlnSigmaPriorTiltAngle                   0.0
_rlnSigmaPriorPsiAngle                    0.0
_rlnLogLikelihood                         0.0
_rlnAveragePmax                           1.0


# version 30001

data_model_classes

loop_
_rlnReferenceImage #1
_rlnClassDistribution #2
_rlnAccuracyRotations #3
_rlnAccuracyTranslationsAngst #4
_rlnEstimatedResolution #5
_rlnClassPriorOffsetX #6
_rlnClassPriorOffsetY #7
_mfvdmClassScore #8
_mfvdmReliable #9
000001@class2d/run_classes.mrcs 0.5 1.5 0.5 6.5 0.0 0.0 1.0 1
000002@class2d/run_classes.mrcs 0.333333333 2.0 1.0 8.0 0.0 0.0 0.75 1
000003@class2d/run_classes.mrcs 0.166666667 90.0 5.0 20.0 0.0 0.0 0.25 0
000004@class2d/run_classes.mrcs 0.0 90.0 80.0 80.0 0.0 0.0 0.0 0


# version 30001

data_model_groups

loop_
_rlnGroupNumber #1
_rlnGroupName #2
_rlnGroupNrParticles #3
_rlnGroupScaleCorrection #4
1 group_1 12 1.0
2 group_2 12 1.0


# version 30001

data_mfvdm_ring_correlations

loop_
_rlnClassNumber #1
_rlnSpectralIndex #2
_rlnResolution #3
_rlnFourierShellCorrelation #4
1 0 0.0 1.0
1 1 0.0125 0.9375
1 2 0.025 0.875
1 3 0.0375 0.8125
1 4 0.05 0.75
1 5 0.0625 0.6875
1 6 0.075 0.625
1 7 0.0875 0.5625
1 8 0.1 0.5
1 9 0.1125 0.4375
1 10 0.125 0.375
1 11 0.1375 0.3125
1 12 0.15 0.25
1 13 0.1625 0.1875
1 14 0.175 0.125
1 15 0.1875 0.0625
1 16 0.2 0.0
2 0 0.0 1.0
2 1 0.0125 0.9375
2 2 0.025 0.875
2 3 0.0375 0.8125
2 4 0.05 0.75
2 5 0.0625 0.6875
2 6 0.075 0.625
2 7 0.0875 0.5625
2 8 0.1 0.5
2 9 0.1125 0.4375
2 10 0.125 0.375
2 11 0.1375 0.3125
2 12 0.15 0.25
2 13 0.1625 0.1875
2 14 0.175 0.125
2 15 0.1875 0.0625
2 16 0.2 0.0
3 0 0.0 1.0
3 1 0.0125 0.9375
3 2 0.025 0.875
3 3 0.0375 0.8125
3 4 0.05 0.75
3 5 0.0625 0.6875
3 6 0.075 0.625
3 7 0.0875 0.5625
3 8 0.1 0.5
3 9 0.1125 0.4375
3 10 0.125 0.375
3 11 0.1375 0.3125
3 12 0.15 0.25
3 13 0.1625 0.1875
3 14 0.175 0.125
3 15 0.1875 0.0625
3 16 0.2 0.0
4 0 0.0 1.0
4 1 0.0125 0.9375
4 2 0.025 0.875
4 3 0.0375 0.8125
4 4 0.05 0.75
4 5 0.0625 0.6875
4 6 0.075 0.625
4 7 0.0875 0.5625
4 8 0.1 0.5
4 9 0.1125 0.4375
4 10 0.125 0.375
4 11 0.1375 0.3125
4 12 0.15 0.25
4 13 0.1625 0.1875
4 14 0.175 0.125
4 15 0.1875 0.0625
4 16 0.2 0.0

