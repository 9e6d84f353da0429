"""Operations on single images and on samples of them: Fourier transforms, resampling, the CTF and the noise.

`conditioning.py` joins most of them into the preparation that "The images" in docs/method.md describes.
`copies.py` and `overlaps.py` find the picks that share their noise. Nothing here reads a file. The signs,
axes and angles are those of docs/conventions.md.
"""
