import shlex
import shutil
import sys
from pathlib import Path

import pytest

import bidreplay
from bidreplay.cli import _COMMANDS, build_parser
from tests.support import plugins, processes, samples
from tests.support.shared import ROOT

PERIODS = samples.as_flags(samples.PERIODS)


@pytest.mark.parametrize("name", _COMMANDS)
def test_help_has_an_example_that_parses(name, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([name, "--help"])
    example = capsys.readouterr().out.partition("example:\n")[2].splitlines()[0]
    assert build_parser().parse_args(shlex.split(example)[1:]).command == name


def test_help_imports_nothing_heavy():
    imported = processes.run(sys.executable, "-X", "importtime", "-m", "bidreplay", "--help").stderr
    assert "argparse" in imported
    assert not [name for name in ("pyspark", "numpy", "pydantic") if name in imported]


def test_results_go_to_standard_output_and_progress_to_standard_error(
    command_on_engine, clean_file
):
    status, output, errors = command_on_engine(
        "evaluate", "--set", f"log.paths={clean_file}", *PERIODS
    )
    adjust = bidreplay.open_run("results").ratios.set_index("strategy").loc["adjust"]
    assert status == 0
    assert f"{adjust.ratio:.3f} ± {adjust.ratio_sd:.3f}" in output
    assert Path(output.splitlines()[-1].removeprefix("Report: ")).exists()
    assert "Replaying 4 strategies on 900 auctions" in errors


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "log.paths: this key has no default"),
        (["--config", "nowhere.toml"], "can't read the config"),
        (["--set", "calibration.bin=3"], "did you mean 'bins'"),
        (["--set", "log.paths=nowhere/*.csv", *PERIODS], "nothing matches nowhere/*.csv"),
        (["--set", "log.paths=nofs://me:hunter2@bucket/x", *PERIODS], "nofs://***@bucket/x"),
    ],
)
def test_bad_input_is_exit_2_with_no_traceback(arguments, message, spark, command):
    status, output, errors = command("evaluate", *arguments)
    assert (status, output) == (2, "")
    assert message in errors
    assert "Traceback" not in errors
    assert not list(Path().iterdir())


def test_check_describes_a_good_log(command_on_engine, clean_file):
    status, output, _ = command_on_engine("check", "--set", f"log.paths={clean_file}")
    assert status == 0
    for part in ("1,800 rows read", "3 campaigns in 2 periods", "conversions per bin"):
        assert part in output


def test_check_does_not_pass_a_log_with_no_rows(command_on_engine):
    samples.log()[:0].to_csv("log.csv", index=False)
    status, _, errors = command_on_engine("check", "log.csv")
    assert (status, errors.splitlines()[-1]) == (2, "error: the log has no rows")


def test_check_reports_every_problem_in_one_go(command_on_engine):
    log = samples.log().rename(columns={"pcvr": "pred_cvr"})
    log.loc[3, "price"], log.loc[4, "conversion"], log.loc[5, "budget"] = -1, -7, 1
    log.to_csv("log.csv")
    status, output, errors = command_on_engine(
        "check", "log.csv", "--set", "campaigns.when_changed=refuse"
    )
    assert status == 2
    assert 'columns.pcvr = "pred_cvr"' in output
    for part in ("price is negative", "not 0, 1", "budget changes"):
        assert part in errors


@pytest.mark.on_spark
def test_spark_submit_runs_a_bidder_of_each_form(clean_file, clean_run, tmp_path):
    shutil.copy(plugins.__file__, tmp_path / "mine.py")
    forms = ["PerAuction", "PerTick", "Agent"]
    settings = samples.PERIODS | {f"bidders.{form}.use": f"mine:{form}" for form in forms}
    settings |= {"log.paths": clean_file, "evaluation.strategies": ["adjust", "linear", *forms]}
    done = processes.run(
        *(processes.SUBMIT, "--master", "local[1]", "--py-files", "mine.py"),
        *("--conf", "spark.ui.enabled=false", "--conf", "spark.hadoop.fs.s3a.secret.key=hunter2"),
        *(
            ROOT / "jobs/evaluate.py",
            *samples.as_flags(settings),
            "--output",
            tmp_path.as_uri(),
        ),
        env=processes.for_submit(),
        cwd=tmp_path,
    )
    run = bidreplay.open_run(tmp_path)
    spend = run.scores.pivot(index="campaign", columns="strategy", values="spend")
    assert spend[forms].eq(spend["linear"], axis=0).all(axis=None)
    assert list(spend["adjust"]) == list(clean_run.scores.query("strategy == 'adjust'")["spend"])
    assert (run.manifest["engine"], run.manifest["spark_master"]) == ("spark", "local[1]")
    assert "TaskSetManager" not in done.stderr
    stored = [path.read_text() for path in Path(run.path).glob("*.*")]
    assert "hunter2" not in "".join([done.stdout, done.stderr, *stored])


def test_a_command_collects_garbage_as_usual_once_its_libraries_are_loaded():
    script = (
        "import gc, sys; from bidreplay import cli; from bidreplay.cli import commands; "
        "usual = gc.get_threshold(); "
        "commands.demo = lambda _: 7 if gc.isenabled() and gc.get_threshold() == usual else 1; "
        "cli.run(['demo'])"
    )
    processes.run(sys.executable, "-c", script, status=7)
