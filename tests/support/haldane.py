"""Synthetic batches of a three-state Haldane culture with six parameters, integrated by scipy."""

import numpy as np
from scipy.integrate import solve_ivp

from dilutio.studies.batches import Batch

TRUTH = {"mu_max": 0.5, "Ks": 1.5, "Ki": 15.0, "Y": 0.5, "alpha": 0.3, "K": 0.02}
GUESS = {"mu_max": 0.65, "Ks": 1.0, "Ki": 10.0, "Y": 0.4, "alpha": 0.4, "K": 0.03}
SD = {"X": 0.05, "S": 0.1, "P": 0.03}
TIMES = np.linspace(0, 24, 13)
STATED = "[fit.measured]\n" + "".join(f"{name} = {{ sd = {sd} }}\n" for name, sd in SD.items())


def reactor(folder, fit=STATED, guess=GUESS):
    """Write the reactor file, and return its path."""
    path = folder / "haldane.toml"
    parameters = "\n".join(f"{name} = {value}" for name, value in guess.items())
    path.write_text(f"""
[reactor]
name = "haldane"
period = "1 min"
[lab]
X = {{}}
S = {{}}
P = {{}}
[model]
species = {{ X = {{}}, S = {{}}, P = {{}} }}
reactions.growth = {{ rate = "mu_max * haldane(S, Ks, Ki) * X", yields = {{ X = 1, S = "-1 / Y", P = "alpha" }} }}
reactions.death = {{ rate = "K * X", yields = {{ X = -1 }} }}
[model.parameters]
{parameters}
{fit}
""")
    return path


def simulate(parameters, initial, rtol=1e-7):
    """A row a species, a column a time."""
    mu_max, ks, ki, biomass_yield, alpha, death = parameters

    def rates(_, state):
        biomass, substrate, _ = state
        growth = mu_max * substrate / (ks + substrate + substrate**2 / ki) * biomass
        return growth - death * biomass, -growth / biomass_yield, alpha * growth

    return solve_ivp(rates, (0, TIMES[-1]), initial, "LSODA", TIMES, rtol=rtol, atol=rtol / 100).y


def batches(count, seed=0, noise=1.0):
    """Each has its own initial state."""
    random = np.random.default_rng(seed)
    made = []
    for number in range(count):
        initial = random.uniform([0.15, 4, 0], [0.5, 20, 0.2])
        errors = noise * random.normal(size=(3, len(TIMES))) * np.array([*SD.values()])[:, None]
        measured = simulate(TRUTH.values(), initial, 1e-9) + errors
        made.append(Batch.from_columns(f"b{number}", TIMES, dict(zip(SD, measured, strict=True))))
    return made
