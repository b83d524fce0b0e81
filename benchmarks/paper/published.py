"""The values that Sutton et al. give. Those in brackets follow from others that they give."""

from benchmarks.paper.plan import WITH_PRIOR

# By set and method, for T and for Q.
DELTA = {
    ("atmosphere", "bin"): ("10.0", "2.2"),  # from reductions of 90.02% and 55.04%
    ("atmosphere", "destripe-1"): ("(1.01)", "(1.001)"),
    ("atmosphere", "destripe-10"): ("(1.11)", "(1.01)"),
    ("atmosphere", "destripe-1200"): ("", "(1.13)"),
    ("detector", "bin"): ("(1.1)", "(1.001)"),
    ("detector", "destripe-1"): ("1.004", ""),
}
SHARE = {
    ("atmosphere", "destripe-1"): ("99.9", "99.9"),
    ("atmosphere", "destripe-10"): ("98.7", "99.0"),  # the discussion has 99.9 for Q
    ("atmosphere", "destripe-1200"): ("", "89.16"),
    ("detector", "destripe-1"): ("96", "94.71"),
}
ITERATIONS = {
    "detector": dict(zip(WITH_PRIOR, (40, 36, 32, 22, 16, 10), strict=True)),
    "atmosphere": dict(zip(WITH_PRIOR, (127, 89, 65, 25, 19, 11), strict=True)),
    "fence": dict(zip(WITH_PRIOR, (18, 15, 15, 11, 9, 7), strict=True)),
}
SPEED_UP = {
    ("detector", "destripe-1"): 6,
    ("atmosphere", "destripe-1"): 6,
    ("atmosphere", "destripe-10"): 10,
    ("atmosphere", "destripe-1200"): 22,
}
# Under the atmosphere, for E and for B.
SIGNIFICANCE = {"ml": ("37.90", "8.22"), "destripe-1": ("37.90", "8.22"), "bin": ("35.29", "0.02")}
FENCE_OVER_SABRE = "0.913"  # the likelihood map's residual is 8.7% smaller
FIELD = 17_500, 7.0  # solved pixels, and the window's radius in degrees
