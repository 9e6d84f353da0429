
# version 30001

data_model_general

_rlnReferenceDimensionality               2
_rlnDataDimensionality                    2
_rlnOriginalImageSize                     24
_rlnCurrentResolution                     19.6364
_rlnCurrentImageSize                      24
_rlnPaddingFactor                         2.0
_rlnIsHelix                               0
_rlnFourierSpaceInterpolator              1
_rlnMinRadiusNnInterpolation              10
_rlnPixelSize                             9.0
_rlnNrClasses                             3
_rlnNrBodies                              1
_rlnNrGroups                              1
_rlnNrOpticsGroups                        1
_rlnTau2FudgeFactor                       1.0
_rlnNormCorrectionAverage                 1.0
_rlnSigmaOffsetsAngst                     3.9479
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
000001@out/run_classes.mrcs 0.4625 0.353 0.2198 19.6364 0.0 0.0 0.9917 1
000002@out/run_classes.mrcs 0.3125 0.3191 0.2277 19.6364 0.0 0.0 0.9897 1
000003@out/run_classes.mrcs 0.225 11.811 3.2265 76.7913 0.0 0.0 0.0033 0


# version 30001

data_model_groups

loop_
_rlnGroupNumber #1
_rlnGroupName #2
_rlnGroupNrParticles #3
_rlnGroupScaleCorrection #4
1 group_1 80 1.0


# version 30001

data_mfvdm_ring_correlations

loop_
_rlnClassNumber #1
_rlnSpectralIndex #2
_rlnResolution #3
_rlnFourierShellCorrelation #4
1 0 0.0 0.9978
1 1 0.00463 0.9978
1 2 0.009259 0.9884
1 3 0.013889 0.9896
1 4 0.018519 0.9861
1 5 0.023148 0.9874
1 6 0.027778 0.9801
1 7 0.032407 0.97
1 8 0.037037 0.9495
1 9 0.041667 0.9598
1 10 0.046296 0.9504
1 11 0.050926 0.9337
1 12 0.055556 0.0
2 0 0.0 0.9969
2 1 0.00463 0.9969
2 2 0.009259 0.9819
2 3 0.013889 0.9574
2 4 0.018519 0.9617
2 5 0.023148 0.9596
2 6 0.027778 0.9513
2 7 0.032407 0.9454
2 8 0.037037 0.958
2 9 0.041667 0.9642
2 10 0.046296 0.9497
2 11 0.050926 0.9457
2 12 0.055556 0.0
3 0 0.0 0.9598
3 1 0.00463 0.9598
3 2 0.009259 0.7659
3 3 0.013889 0.1264
3 4 0.018519 0.2849
3 5 0.023148 0.4545
3 6 0.027778 -0.3185
3 7 0.032407 0.1597
3 8 0.037037 -0.0467
3 9 0.041667 0.0912
3 10 0.046296 0.2308
3 11 0.050926 0.0664
3 12 0.055556 0.0

