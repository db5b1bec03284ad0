"""Internal: rigs with lag, dead time and poor sensors, each with its own programme of phases."""

from plant_sim.rigs.batch import PROCESSES, Process
from plant_sim.rigs.generator import KINDS, draw_rig
from plant_sim.rigs.held_out_kinds import HELD_OUT_KINDS
from plant_sim.rigs.lab import LAB_RIGS
from plant_sim.rigs.rig import Delay, Phase, Rig
from plant_sim.rigs.running import Step, Trace, run_rig
from plant_sim.rigs.tuning_kinds import TUNING_KINDS

__all__ = [
    "HELD_OUT_KINDS",
    "KINDS",
    "LAB_RIGS",
    "PROCESSES",
    "TUNING_KINDS",
    "Delay",
    "Phase",
    "Process",
    "Rig",
    "Step",
    "Trace",
    "draw_rig",
    "run_rig",
]
