"""What all tests share. Made-up data and independent answers are in truth.py."""

import matplotlib
import pytest

matplotlib.use("agg")


@pytest.fixture
def in_tmp_path(tmp_path, monkeypatch):
    """Run in an empty folder, as a user's script would."""
    monkeypatch.chdir(tmp_path)
