"""Features in any combination keep the same promises, or the combination is refused by name."""

import re
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import VALUE_METHODS, assert_same_run, brief_rounds, counted

import sa_control as sa

SLACK, BINDING = ["effort <= 50"], ["effort <= 0.4"]
VARIANTS = {"weak": {"gain": 0.6}, "strong": {"gain": 1.5}}
# Each refusal's words, and the features that must be there to earn it.
REFUSALS = [
    ("vector environment.*workers.*executor", lambda job: "vector" in job and job.keys() & {"workers", "executor"}),
]


def one_of(*options):
    return st.sampled_from(options)


FEATURES = st.tuples(
    st.builds(dict, algo=st.just("auto") | st.sampled_from(VALUE_METHODS), seed=st.integers(0, 99)),
    one_of({}, {"policy": "pid", "policy_kwargs": {"dt": 1}}),
    one_of({}, {}, {"specs": BINDING}),
    one_of({}, {}, {"variants": VARIANTS}, {"variants": VARIANTS, "aggregate": "worst"}),
    one_of({}, {}, {}, {"vector": 3}, {"vector": 8}),
    one_of({}, {}, {}, {"executor": "threads"}),
    one_of({}, {}, {}, {}, {"surrogate": True}),
    one_of({}, {}, *({"fault": fault, "on_error": "worst"} for fault in ("reset", "step", "reward"))),
    one_of({}, {}, {"target": -1.2}),
).map(lambda parts: {name: value for part in parts for name, value in part.items()})
BUDGETS = st.tuples(one_of("max_episodes", "max_steps"), st.integers(5, 150), st.floats(0.3, 0.9))


def tune(job, **more):
    """Run the job, and check that its budget has held."""
    job = {"env": "support:Counting-v0", **job, **more}
    job["env_kwargs"] = {"fault": job.pop("fault", None)}
    with ThreadPoolExecutor(2) as threads, warnings.catch_warnings():
        warnings.simplefilter("ignore", sa.TuningWarning)
        place = {"executor": threads} if "executor" in job else {"workers": job.get("workers", 1)}
        result = sa.tune(**job | place)
    assert result.episodes <= job.get("max_episodes", result.episodes)
    assert result.steps <= job.get("max_steps", result.steps)
    return result


def begin(job, limit, size, folder):
    """Start the job with this budget, or with the one that its refusal names. Return the result and the budget."""
    for _ in range(3):  # calibration may show that more is needed
        try:
            return tune(job, out=f"{folder}/{size}", **{limit: size}), size
        except sa.UsageError as refusal:
            assert counted()[0] <= size or "vector" in job
            least = re.search(rf"Raise {limit} \S+ to (?:at least )?([\d,]+)", str(refusal))
            size = int(least[1].replace(",", ""))
    pytest.fail("Every budget that was named has been refused.")


def check_counts(result, job):
    resets, steps = counted()
    assert resets == result.episodes + result.closing_episodes
    # Sub-environments that wait for the others are stepped too, but those are no steps of an episode.
    assert steps >= result.steps + result.score_steps if "vector" in job else steps == result.steps + result.score_steps


@brief_rounds()
@settings(max_examples=80)
@given(FEATURES, BUDGETS)
@example({"algo": "auto", "seed": 0, "workers": 2, "specs": BINDING, "variants": VARIANTS}, ("max_episodes", 90, 0.5))
@example({"algo": "2spsa", "seed": 1, "workers": 2, "fault": "step", "on_error": "worst"}, ("max_steps", 90, 0.5))
@example(
    {"algo": "1rdsa-2c", "seed": 0, "specs": BINDING, "fault": "reward", "on_error": "worst"}, ("max_steps", 128, 0.3)
)
@example({"algo": "auto", "seed": 0, "workers": 2, "vector": 3}, ("max_episodes", 90, 0.5))
def test_any_combination_keeps_its_promises(job, budget):
    limit, size, share = budget
    size = (size // 4 if "surrogate" in job else size) * (6 if limit == "max_steps" else 1) + 1
    counted()
    if words := [words for words, applies in REFUSALS if applies(job)]:
        with pytest.raises(sa.UsageError, match="|".join(words)):
            tune(job, **{limit: size})
        return
    with tempfile.TemporaryDirectory() as folder:
        first, first_size = begin(job, limit, int(share * size) + 1, folder)
        size = max(size, first_size + 1)
        resumed = tune(job, resume=first.out, **{limit: size})
        check_counts(resumed, job)
    unbroken = tune(job, **{limit: size})
    check_counts(unbroken, job)
    assert_same_run(resumed, unbroken)
    if "specs" not in job:
        assert_same_run(tune(job, specs=SLACK, **{limit: size}), unbroken)
