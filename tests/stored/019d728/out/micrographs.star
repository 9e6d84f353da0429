
# version 30001

data_micrographs

loop_
_rlnMicrographName #1
_rlnOpticsGroup #2
_mfvdmPicks #3
_mfvdmKeptPicks #4
_mfvdmKeptShare #5
_mfvdmMeanScore #6
_mfvdmMeanDefocus #7
_mfvdmBadMicrograph #8
Micrographs/000001.mrc 1 100 91 0.91 0.8998 12306.3 0
Micrographs/000002.mrc 1 60 52 0.8667 0.845 11952.8 0

