"""Easy linear rigs with no load and no change, for trying one hardship at a time."""

from plant_sim.rigs.rig import Delay, Phase, Rig, measuring, vector

# 20 °C when off, and 120 °C at full power.
HEATER = Rig(
    name="heater",
    slope=lambda x, v, load, change: [(20 + v[0] - x[0]) / 8],
    linear=True,
    start=[20],
    resting_drive=[0],
    delays=[Delay(0, 0)],
    C=measuring([0], of=1),
    noise=0.02,
    u_min=vector(0),
    u_max=vector(100),
    x_scale=vector(2),
    dt=1,
    response_ticks=8,
    phases=[Phase("start", vector(55))],
    phase_ticks=1200,
)

# The heater of examples/bridge/pretend_rig.py, for five minutes.
PRETEND_RIG = Rig(
    name="pretend rig",
    slope=lambda x, v, load, change: [(20 + 0.7 * v[0] - x[0]) / 1.5, (x[0] - x[1]) / 0.2],
    linear=True,
    start=[20, 20],
    resting_drive=[0],
    delays=[Delay(0, 0)],
    C=measuring([1], of=2),
    noise=0.02,
    resolution=0.001,
    u_min=vector(0),
    u_max=vector(100),
    x_scale=vector(2),
    dt=0.05,
    response_ticks=35,
    phases=[Phase("start", vector(40)), Phase("set-point", vector(50))],
    phase_ticks=3000,
)

# The first phase of examples/scenarios/tank.toml. Its pump must run at 50% for it to stay put.
TANKS_AT_REST = Rig(
    name="tanks at rest",
    slope=lambda x, v, load, change: [0.04 * v[0] - 0.1 * x[0], 0.1 * x[0] - 0.08 * x[1]],
    linear=True,
    start=[20, 25],
    resting_drive=[50],
    delays=[Delay(0, 2)],
    C=measuring([1], of=2),
    noise=0.02,
    resolution=0.05,
    u_min=vector(0),
    u_max=vector(100),
    x_scale=vector(2),
    dt=0.5,
    response_ticks=50,
    phases=[Phase("start", vector(25))],
    phase_ticks=300,
)
