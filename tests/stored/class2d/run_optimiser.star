
# version 30001

data_optimiser_general

_rlnOutputRootName                        class2d/run
_rlnModelStarFile                         class2d/run_model.star
_rlnExperimentalDataStarFile              class2d/run_data.star
_rlnParticleDiameter                      60.0
_rlnDoCorrectCtf                          1
_rlnDoIgnoreCtfUntilFirstPeak             0
_rlnCtfDataArePhaseFlipped                0
_rlnDoOnlyFlipCtfPhases                   0

