"""Fine-tune a briefly trained PPO, with its VecNormalize statistics. Needs stable-baselines3 and the mujoco extra."""

from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

import sa_control as sa

env = VecNormalize(make_vec_env("InvertedPendulum-v5", seed=0))
model = PPO("MlpPolicy", env, seed=0).learn(2048)
env.training = False

print("before:", evaluate_policy(model, env, 5)[0])
result = sa.fine_tune(model, "InvertedPendulum-v5", seed=0, max_steps=20_000)
print("after:", evaluate_policy(model, env, 5)[0], "from", result.steps, "steps")
