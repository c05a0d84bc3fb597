"""A small FMU to try things on. Build it with: pythonfmu build -f heater.py"""

from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

SUBSTEPS = 20


class Heater(Fmi2Slave):
    """A heated block in a room at 20 °C, with a sensor that lags by 5 s."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.power, self.block, self.temperature = 0.0, 20.0, 20.0
        self.loss, self.capacity = 2.0, 120.0  # W/K and J/K
        self.register_variable(Real("power", causality=Fmi2Causality.input))
        self.register_variable(Real("temperature", causality=Fmi2Causality.output))
        for name in ("loss", "capacity"):
            self.register_variable(Real(name, causality=Fmi2Causality.parameter, variability=Fmi2Variability.fixed))

    def do_step(self, current_time, step_size):
        for _ in range(SUBSTEPS):
            self.block += step_size / SUBSTEPS * (self.power - self.loss * (self.block - 20)) / self.capacity
            self.temperature += step_size / SUBSTEPS * (self.block - self.temperature) / 5
        return True
