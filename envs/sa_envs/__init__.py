"""Test functions and control plants as Gymnasium environments. Importing this registers the SA/ ids."""

from gymnasium import register

register("SA/Quadratic-v0", "sa_envs.functions:Quadratic", max_episode_steps=1)
register("SA/FourthOrder-v0", "sa_envs.functions:FourthOrder", max_episode_steps=1)
register("SA/Rastrigin-v0", "sa_envs.functions:Rastrigin", max_episode_steps=1)
register("SA/LQR-v0", "sa_envs.lqr:LQR", max_episode_steps=100)
register("SA/Process-v0", "sa_envs.process:Process", max_episode_steps=300)
register("SA/Plant-v0", "sa_envs.plant:Plant")
register("SA/Plant-v1", "sa_envs.plant:PlantV1")
register("SA/FMU-v0", "sa_envs.fmu:FMU")
register("SA/FMU-v1", "sa_envs.fmu:FMUV1")
