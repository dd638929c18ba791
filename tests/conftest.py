import gc
import os
from functools import partial

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import bidreplay
from bidreplay.cli import main
from tests.support import runs, samples
from tests.support.shared import SHARED

gc.set_threshold(50_000)  # compiled code leaves millions of objects to search
# Tests run side by side, so each keeps to one core unless it takes the fixture `all_cores`.
os.environ["LOKY_MAX_CPU_COUNT"] = os.environ["OMP_NUM_THREADS"] = "1"
threadpool_limits(1)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# On logs this small, Java's optimising compiler costs as much as the work.
os.environ.setdefault("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "evaluate_on_spark" in getattr(item, "fixturenames", ()):
            item.add_marker("on_spark")


@pytest.fixture
def all_cores(monkeypatch):
    monkeypatch.delenv("LOKY_MAX_CPU_COUNT")


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    warehouse = tmp_path_factory.mktemp("warehouse")
    session = bidreplay.spark_session(
        {
            "spark.master": "local[2]",
            "spark.driver.memory": "2g",
            "spark.sql.warehouse.dir": str(warehouse),
        }
    )
    yield session
    session.stop()


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "expected.json").exists():
        pytest.skip(f"the reference data is not in {SHARED}; set BIDREPLAY_DATA")
    return SHARED


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder: (status, output, errors)."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return (status, *capsys.readouterr())

    return run


@pytest.fixture(
    scope="session", params=["local", pytest.param("spark", marks=pytest.mark.on_spark)]
)
def engine(request):
    """Runs a test on each engine. `make test` takes the local one, and `make test-spark` Spark."""
    if request.param == "spark":
        request.getfixturevalue("spark")  # runs then find the shared session
    return request.param


@pytest.fixture
def command_on_engine(command, engine):
    return lambda *arguments: command(*arguments, "--set", f"engine={engine}")


@pytest.fixture(scope="session")
def evaluate(engine):
    return partial(runs.of_log, engine=engine)


@pytest.fixture(scope="session")
def evaluate_on_spark(spark):
    """For what only Spark does."""
    return partial(runs.of_log, engine="spark")


@pytest.fixture(scope="session")
def clean_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("clean") / "log.csv"
    samples.log().to_csv(path, index=False)
    return path


@pytest.fixture(scope="session")
def clean_run(clean_file, tmp_path_factory):
    """Made by the local engine, so a test on Spark that equals it also compares the engines."""
    return runs.of_log(clean_file, output=tmp_path_factory.mktemp("results"))


@pytest.fixture
def spark_settings(spark):
    """Changes settings of the shared session for one test."""
    before = {}

    def change(settings):
        for key, value in settings.items():
            before[key] = spark.conf.get(key, None)
            spark.conf.set(key, value)

    yield change
    for key, value in before.items():
        spark.conf.unset(key) if value is None else spark.conf.set(key, value)
