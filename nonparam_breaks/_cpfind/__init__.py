"""The method of Roy, Podder and Deb (arXiv:2410.15713), here called "the paper".

`docs/paper.md` lists the corrections, and the care taken in finite samples. The named constants in
this folder are not the paper's. They fix the released answers, so they must not change.
"""
