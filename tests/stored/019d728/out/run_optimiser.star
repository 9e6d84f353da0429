
# version 30001

data_optimiser_general

_rlnOutputRootName			out/run
_rlnModelStarFile			out/run_model.star
_rlnExperimentalDataStarFile			out/run_data.star
_rlnParticleDiameter			141.7236
_rlnDoCorrectCtf			1
_rlnDoIgnoreCtfUntilFirstPeak			0
_rlnCtfDataArePhaseFlipped			0
_rlnDoOnlyFlipCtfPhases			0


