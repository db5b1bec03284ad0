"""Simulated plants, and the scenarios that describe them."""

from plant_sim.offline import Run, simulate
from plant_sim.oracle import all_knowing
from plant_sim.scenario import Scenario, load_scenario
from plant_sim.simulation import Simulation
from protocol import moved
from protocol.runner.pacing import run_plant
from protocol.runner.plant import Plant, PlantFault

__all__ = [
    "Plant",
    "PlantFault",
    "Run",
    "Scenario",
    "Simulation",
    "all_knowing",
    "load_scenario",
    "run_plant",
    "simulate",
]

moved.install()
