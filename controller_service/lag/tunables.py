from controller_service.numerics.workspace import Workspace


class LagTunables(Workspace):
    accuracy: float = 0.01
    linearity: float = 0.04
    gain_std: float = 10.0
    surprise: float = 3.0
    load_drift: float = 0.01
    gain_reopening: float = 10.0
    gain_doubt: float = 0.3
    significance: float = 4.0
    restart_odds: float = 10.0
    blocks: float = 7.0
    observer_speed: float = 1.3
    move_weight: float = 0.15
    input_noise: float = 0.03
    optimism: float = 0.5
    probing: float = 2.0
    first_step: float = 0.1
    widening: float = 1.5
    patience: float = 3.0
    t1: float = 0.3
    t2: float = 0.0
    t3: float = 3.0
    t4: float = 0.1
    t5: float = 1.0
    t6: float = 1.0
    t7: float = 0.0
    t8: float = 5.0
    t9: float = 3.0
    t10: float = 1.0
    t11: float = 1.0
    t12: float = 2.0
    t14: float = 0.7
    t13: float = 2.0
    t15: float = 0.5
