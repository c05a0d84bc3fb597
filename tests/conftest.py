import os

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", max_examples=40, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# What `pytest -m quick` runs: the cheapest files that between them reach the loop and every kind of part.
QUICK = {
    *("test_parts", "test_tuner", "test_budget", "test_best", "test_penalty", "test_files", "test_paired"),
    *("test_estimates", "test_weight_search", "test_advice", "test_ask_tell", "test_networks", "test_recorder"),
    *("test_batches", "test_identification", "test_rules", "test_reading", "test_envs", "test_own_search"),
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem in QUICK:
            item.add_marker(pytest.mark.quick)


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
