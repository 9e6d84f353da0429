
# version 30001

data_optimiser_general

_rlnOutputRootName			live/run
_rlnModelStarFile			live/run_model.star
_rlnExperimentalDataStarFile			live/run_data.star
_rlnParticleDiameter			139.2341
_rlnDoCorrectCtf			1
_rlnDoIgnoreCtfUntilFirstPeak			0
_rlnCtfDataArePhaseFlipped			0
_rlnDoOnlyFlipCtfPhases			0


