
# version 30001

data_optics

loop_
_rlnOpticsGroupName #1
_rlnOpticsGroup #2
_rlnVoltage #3
_rlnSphericalAberration #4
_rlnAmplitudeContrast #5
_rlnImagePixelSize #6
_rlnImageSize #7
_rlnImageDimensionality #8
opticsGroup1 1 300.0 2.7 0.1 2.5 32 2


# version 30001

data_particles

loop_
_rlnImageName #1
_rlnMicrographName #2
_rlnOpticsGroup #3
_rlnDefocusU #4
_rlnDefocusV #5
_rlnDefocusAngle #6
_rlnOriginXAngst #7
_rlnOriginYAngst #8
_rlnGroupNumber #9
_rlnAngleRot #10
_rlnAngleTilt #11
_rlnAnglePsi #12
_rlnClassNumber #13
_mfvdmParticleScore #14
000001@Extract/a.mrcs mics/1.mrc 1 10100.5 9100.25 5.0 -4.0 2.0 1 0.0 0.0 0.0 1 0.0
000002@Extract/a.mrcs mics/0.mrc 1 10200.5 9200.25 10.0 -1.75 -1.5 2 0.0 0.0 77.5 2 0.125
000003@Extract/a.mrcs mics/1.mrc 1 10300.5 9300.25 15.0 0.5 -5.0 1 0.0 0.0 155.0 1 0.25
000004@Extract/a.mrcs mics/0.mrc 1 10400.5 9400.25 20.0 2.75 2.0 2 0.0 0.0 -127.5 3 0.375
000005@Extract/a.mrcs mics/1.mrc 1 10500.5 9500.25 25.0 5.0 -1.5 1 0.0 0.0 -50.0 2 0.5
000006@Extract/a.mrcs mics/0.mrc 1 10600.5 9600.25 30.0 -4.0 -5.0 2 0.0 0.0 27.5 1 0.625
000007@Extract/a.mrcs mics/1.mrc 1 10700.5 9700.25 35.0 -1.75 2.0 1 0.0 0.0 105.0 1 0.75
000008@Extract/a.mrcs mics/0.mrc 1 10800.5 9800.25 40.0 0.5 -1.5 2 0.0 0.0 -177.5 2 0.875
000009@Extract/a.mrcs mics/1.mrc 1 10900.5 9900.25 45.0 2.75 -5.0 1 0.0 0.0 -100.0 1 0.0
000010@Extract/a.mrcs mics/0.mrc 1 11000.5 10000.25 50.0 5.0 2.0 2 0.0 0.0 -22.5 3 0.125
000011@Extract/a.mrcs mics/1.mrc 1 11100.5 10100.25 55.0 -4.0 -1.5 1 0.0 0.0 55.0 2 0.25
000012@Extract/a.mrcs mics/0.mrc 1 11200.5 10200.25 60.0 -1.75 -5.0 2 0.0 0.0 132.5 1 0.375
000013@Extract/a.mrcs mics/1.mrc 1 11300.5 10300.25 65.0 0.5 2.0 1 0.0 0.0 -150.0 1 0.5
000014@Extract/a.mrcs mics/0.mrc 1 11400.5 10400.25 70.0 2.75 -1.5 2 0.0 0.0 -72.5 2 0.625
000015@Extract/a.mrcs mics/1.mrc 1 11500.5 10500.25 75.0 5.0 -5.0 1 0.0 0.0 5.0 1 0.75
000016@Extract/a.mrcs mics/0.mrc 1 11600.5 10600.25 80.0 -4.0 2.0 2 0.0 0.0 82.5 3 0.875
000017@Extract/a.mrcs mics/1.mrc 1 11700.5 10700.25 85.0 -1.75 -1.5 1 0.0 0.0 160.0 2 0.0
000018@Extract/a.mrcs mics/0.mrc 1 11800.5 10800.25 90.0 0.5 -5.0 2 0.0 0.0 -122.5 1 0.125
000019@Extract/a.mrcs mics/1.mrc 1 11900.5 10900.25 95.0 2.75 2.0 1 0.0 0.0 -45.0 1 0.25
000020@Extract/a.mrcs mics/0.mrc 1 12000.5 11000.25 100.0 5.0 -1.5 2 0.0 0.0 32.5 2 0.375
000021@Extract/a.mrcs mics/1.mrc 1 12100.5 11100.25 105.0 -4.0 -5.0 1 0.0 0.0 110.0 1 0.5
000022@Extract/a.mrcs mics/0.mrc 1 12200.5 11200.25 110.0 -1.75 2.0 2 0.0 0.0 -172.5 3 0.625
000023@Extract/a.mrcs mics/1.mrc 1 12300.5 11300.25 115.0 0.5 -1.5 1 0.0 0.0 -95.0 2 0.75
000024@Extract/a.mrcs mics/0.mrc 1 12400.5 11400.25 120.0 2.75 -5.0 2 0.0 0.0 -17.5 1 0.875

