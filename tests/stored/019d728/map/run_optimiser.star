
# version 30001

data_optimiser_general

_rlnOutputRootName			map/run
_rlnModelStarFile			map/run_model.star
_rlnExperimentalDataStarFile			map/run_data.star
_rlnParticleDiameter			141.7236
_rlnDoCorrectCtf			1
_rlnDoIgnoreCtfUntilFirstPeak			0
_rlnCtfDataArePhaseFlipped			0
_rlnDoOnlyFlipCtfPhases			0


