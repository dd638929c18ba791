"""`bidreplay generate`: writing a synthetic log."""

from contextlib import ExitStack

from bidreplay.engines.choice import Workload, start_engine
from bidreplay.errors import InputError
from bidreplay.filesystem import Storage
from bidreplay.logs.synthetic.base import Scenario
from bidreplay.pipeline.progress import Progress
from bidreplay.settings.config import EngineChoice

_MARKER = "_SYNTHETIC.json"
_GENERATED_NAMES = ("part-", "period=", "_", ".")
_ROW_BYTES = 50  # about what a generated row takes in parquet


def generate(scenario: Scenario, location: str, file_format: str, choice: EngineChoice) -> str:
    """Write the log, replacing only an earlier generated one. Returns its folder."""
    workload = Workload([location], stored_bytes=scenario.row_count * _ROW_BYTES)
    with ExitStack() as cleanup:
        engine = start_engine(choice, workload, cleanup)
        storage, message = engine.storage, f"Generating about {scenario.row_count:,} synthetic rows"
        folder = storage.resolve(location)
        with Progress(engine).stage("generate", message):
            _remove_generated(storage, folder)
            storage.write(f"{folder}/{_MARKER}", scenario.model_dump_json(indent=2).encode())
            engine.write_scenario(scenario, folder, file_format)
        return storage.display(folder)


def _remove_generated(storage: Storage, folder: str) -> None:
    present = storage.children(folder)
    all_generated = all(entry.name.startswith(_GENERATED_NAMES) for entry in present)
    if present and not (all_generated and storage.exists(f"{folder}/{_MARKER}")):
        raise InputError(
            f"{storage.display(folder)} holds files that were not generated; "
            "choose another --output"
        )
    for entry in present:
        if entry.name != _MARKER:
            storage.delete(entry.path)
