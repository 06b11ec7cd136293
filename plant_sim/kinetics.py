"""The named laws of specific growth rate. Concentrations share one unit; the result has that of `mu_max`."""


def monod(substrate: float, mu_max: float, saturation: float) -> float:
    """μ = μmax·S/(Ks + S). Monod (1942)."""
    return mu_max * substrate / (saturation + substrate) if substrate > 0 else 0.0


def haldane(substrate: float, mu_max: float, saturation: float, inhibition: float) -> float:
    """μ = μmax·S/(Ks + S + S²/Ki), which falls again above S = √(Ks·Ki). Andrews (1968)."""
    return monod(substrate, mu_max, saturation + substrate * substrate / inhibition)


def contois(substrate: float, biomass: float, mu_max: float, saturation: float) -> float:
    """μ = μmax·S/(Kc·X + S), for cultures that slow down as they crowd. Contois (1959)."""
    return monod(substrate, mu_max, saturation * biomass)


def blackman(substrate: float, mu_max: float, saturation: float) -> float:
    """μ = μmax·min(S/(2·Ks), 1), so that Ks gives half the top rate, as in Monod's law. Blackman (1905)."""
    return mu_max * min(substrate / (2 * saturation), 1.0) if substrate > 0 else 0.0
