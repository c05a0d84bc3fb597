"""The stored layout: every file's name and version, and every record's keys.

A key here is part of a released format and never changes. An attribute may be renamed freely: write
`key="attribute"`. To add, move or reinterpret a key, raise the version, add a migration, and keep a test sample.
"""

from __future__ import annotations

CHECKPOINT, ROWS, HISTORY = "checkpoint.json", "checkpoint.rows", "history.csv"
POLICY, SETTINGS, RESULT = "policy.json", "settings.toml", "result.json"
START = "start.json"  # a copy of init, since the original may change before a resume
RECORDED_STEPS = "recorded_steps.npz"  # a view of what the checkpoint holds for a surrogate
EARLIER_RESULT = "earlier_result.json"  # that of the verified policy, while a resumed run has not stopped again
RUN_FILES = CHECKPOINT, ROWS, HISTORY, POLICY, SETTINGS, RESULT, START, RECORDED_STEPS, EARLIER_RESULT
COMPARISON = "comparison.json"  # a comparison's folder has this in place of a checkpoint

VERSIONS = {"policy": 4, "checkpoint": 4, "settings": 4, "result": 3, "optimizer": 3, "comparison": 4, "history": 1}


def _keys(same: str = "", **renamed: str) -> dict[str, str]:
    """Return the attribute for each key. Those in `same` have the attribute's name."""
    return {key: key for key in same.split()} | renamed


# By the name of the record's class. A subclass adds its keys to its base's.
RECORDS = {
    # The files
    "Checkpoint": _keys(
        "recipe columns seconds run resets_seen steps_seen rows_bytes rows_crc notes lost_types verified"
    ),
    "Verified": _keys("theta normaliser fingerprint"),
    "Recipe": _keys("settings identity name planned_episodes", objects="needs_code", has_start="has_init"),
    "SavedOptimizer": _keys("recipe search", asked="awaited"),
    "FunctionRecipe": _keys(
        "algo x0 low high seed budget root options units first_probe has_scale", whole="is_integer"
    ),
    "ComparisonRecord": _keys(
        "name settings target runs versions seeds algos identity fingerprints lost_types", objects="needs_code"
    ),
    "TrialRecord": _keys("curve steps_to_target nmse specs_met"),
    # A run
    "RunState": _keys("calibration training confirmation robustness rounds", meter="budget", selection="best"),
    "BudgetState": _keys(
        "steps episodes failures beyond_specs lockstep_safe fresh_copies is_reward_changed scoring_steps is_endless"
    ),
    "CalibrationState": _keys("done repeatable fingerprints is_adjusted adjustment notes warnings"),
    "Fingerprint": _keys("seed actions signals is_certain specs has_ended"),
    "TrainingState": _keys(
        "search progress moments steps latest_steps replicas noise_share recent_probes",
        shaping="truncation",
        merit="penalty",
    ),
    "TruncationState": _keys("length agreement credit has_seen_bonus", falls="falling_is_failure"),
    "ProgressState": _keys("episode_length first_return has_signal failed_updates", hope="promised_return"),
    "PenaltyState": _keys("binding margins updates feasible", prices="weights"),
    "Probed": _keys("points costs"),
    "BestState": _keys(
        "spent gain gained_at early_checks",
        best="policy",
        best_scores="scores",
        behind="leads_clearly",
        next_contest="next_check",
        idle_contests="idle_checks",
    ),
    "ConfirmationState": _keys("scores candidate decides_at drawn not_before spent refusals confirmed"),
    "Scores": _keys("returns lengths", excess="violations"),
    "Candidate": _keys("theta normaliser"),
    "Normaliser": _keys("centre gain"),
    "Moments": _keys("samples mean squares"),
    "RobustnessState": _keys("responses next_update"),
    "PlantResponse": _keys("actions observations baseline sizes"),
    # A surrogate
    "ModellingState": _keys(
        "radius recordings rounds seeds_drawn probe_steps imagined_episodes imagined_steps promises prediction"
    ),
    "RoundsState": _keys(
        "references was_right best_explored exploring_steps first_moments",
        doubt="model_failures",
        debt="fallback_steps",
    ),
    "Recording": _keys("observations actions rewards terminated truncated reported seed variant"),
    "Reference": _keys("seed total recording violations"),
    "Round": _keys("episodes promised real on_new_seed"),
    "Prediction": _keys("real predicted"),
    # A rig
    "RigState": _keys(
        "trials reviewed plan next_variant best kept_promises broken_promises idle_rounds surprises was_approved"
    ),
    "Trial": _keys("x variant seed violations promised total steps ended bad_value"),
    "Plan": _keys("x returns violations gain"),
    # The searches
    "SearchState": _keys(
        "x updates measurements gradient probe_size restarts", recent="recent_iterates", moved="step_length"
    ),
    "RecursionState": _keys("rule averages proposal squeezes_alike"),
    "Average": _keys("matrix counts scatter error precision"),
    "WarmedUpState": _keys("twin newton allowance"),
    "FixedGainsState": _keys("offset outliers"),
    "DefaultRuleState": _keys(
        "trust outliers",
        setbacks="rollback",
        travelled="last_steps",
        level="spread_of_averages",
        baseline="last_cycle",
        pressure="slope_into_bounds",
    ),
    "TrustState": _keys("reach radius damping path widening norms reversals", follows_radius="probes_follow_radius"),
    "OutliersState": _keys("spreads"),
    "RollbackState": _keys("x level spread objective latest_level changes safe_x since_failure"),
    "AutoState": _keys(
        "frame quadratics proposal row trust value noise noise_is_shared batch",
        pace="step_size",
        setbacks="rollback",
        ranging="axis_scaling",
    ),
    "FrameState": _keys("matrix widest"),
    "StepSizeState": _keys("path mean share reversals"),
    "QuadraticsState": _keys("points values groups radius misfits hessian"),
    "AxisScaling": _keys("axes factors responses rises rounds"),
    "Proposal": _keys("point seed to_beat otherwise otherwise_value wins error"),
    "WeightSearchState": _keys("delta widest safe_x metric stalls row batch"),
    "MetricState": _keys("matrix updates"),
    "StallsState": _keys("rival due age count costs"),
}
