import pytest


@pytest.fixture
def in_blocks(monkeypatch, tmp_path):
    """Make parts and blocks small, and return the folder of any temporary files."""
    monkeypatch.setattr("statsmodels_sae.inputs.population.cells.BLOCK_ROWS", 1_400)
    for module in ("stored", "parts"):
        monkeypatch.setattr(f"statsmodels_sae.inputs.population.{module}.PART_ROWS", 900)
    monkeypatch.setattr("statsmodels_sae.inputs.population.passing.ROOM", 50_000)
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setenv("JOBLIB_TEMP_FOLDER", str(scratch))
    return scratch
