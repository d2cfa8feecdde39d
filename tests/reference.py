"""The laws again, from their definitions, in mpmath."""

import mpmath as mp

from bayestail.tails.families import FAMILIES
from bayestail.tails.law import build_law

mp.mp.dps = 60
PARETO_FAMILIES = [name for name, law in FAMILIES.items() if "xi" in law.parameter_names]


def make_law(family, xi, sigma, threshold, upper_bound):
    return build_law(
        FAMILIES[family],
        {"xi": xi, "sigma": sigma, "threshold": threshold, "upper_bound": upper_bound},
    )


class Exact:
    def __init__(self, family, xi, sigma, threshold, upper_bound):
        self.family = family
        self.xi, self.sigma, self.u, self.H = map(mp.mpf, (xi, sigma, threshold, upper_bound))
        if family == "truncated-pareto":
            self.sigma = self.xi * self.u
        self.cut = self.G(self.H - self.u) if family.startswith("truncated") else mp.mpf(0)

    def G(self, w):
        if self.xi == 0:
            return mp.exp(-w / self.sigma)
        base = 1 + self.xi * w / self.sigma
        return base ** (-1 / self.xi) if base > 0 else mp.mpf(0)

    def G_inverse(self, g):
        return -self.sigma * mp.log(g) if self.xi == 0 else self.sigma * (g**-self.xi - 1) / self.xi

    def sf(self, y):
        if self.family == "dual":
            return self.G(-self.H * mp.log(1 - (y - self.u) / (self.H - self.u)))
        return (self.G(y - self.u) - self.cut) / (1 - self.cut)

    def logpdf(self, y):
        return mp.log(-mp.diff(self.sf, mp.mpf(y)))

    def isf(self, q):
        w = self.G_inverse(self.cut + q * (1 - self.cut))
        if self.family == "dual":
            return self.u - (self.H - self.u) * mp.expm1(-min(w / self.H, 500))
        return self.u + w if self.family == "gpd" else min(self.u + w, self.H)

    def tail_average(self, q, function=lambda y: y):
        """Average a function of the loss over the worst share q, by quadrature over quantiles."""
        knee = self.G(self.H - self.u)
        knee = float(-mp.log(knee / q)) if knee > 0 else 1e9
        near = [
            knee + step / max(float(self.xi), 1) for step in (-12, -4, -2, -1, 0, 1, 2, 3, 5, 8)
        ]
        points = sorted({0, 1, 4, 12, 35, 100, 300, *(t for t in near if 0 < t < 300)})
        with mp.workdps(30):
            size = function(self.isf(q * mp.exp(-1)))
            return size * mp.quad(
                lambda t: function(self.isf(q * mp.exp(-t))) * mp.exp(-t) / size,
                points,
                method="gauss-legendre",
                maxdegree=4,
            )
