"""Run the study in policies.toml, and keep each run's steps to the target in results/policies.csv."""

from __future__ import annotations

import argparse

from policy_results import STUDY, keep, print_tables, runs_of

import sa_control as sa

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--env", nargs="+", choices=STUDY["env"], default=list(STUDY["env"]), metavar="ID")
    parser.add_argument("--algo", nargs="+", choices=STUDY["algo"], default=["auto", "cma"])
    parser.add_argument("--seeds", type=int, default=len(STUDY["seeds"]), help="how many of the study's")
    parser.add_argument("--out", default="runs/policies", help="the study's folder, from which it goes on")
    chosen = parser.parse_args()
    methods = {}
    for name in chosen.algo:
        per_env = STUDY["algo"][name].get("per_env", {})
        methods[name] = STUDY["algo"][name] | {"per_env": {env: per_env[env] for env in chosen.env if env in per_env}}
    envs = {env: STUDY["env"][env] for env in chosen.env}
    seeds = STUDY["seeds"][: chosen.seeds]
    study = sa.compare(**STUDY | {"env": envs, "algo": methods, "seeds": seeds}, out=chosen.out, progress=True)
    keep(runs_of(study))
    print_tables()
