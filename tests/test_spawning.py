import multiprocessing
import os

from flwr_mvu.spawning import start_with_safe_path


def test_a_helper_process_imports_nothing_from_the_current_folder(tmp_path, monkeypatch):
    (tmp_path / "signal.py").write_text("open('imported', 'w').close()")
    monkeypatch.chdir(tmp_path)
    process = multiprocessing.get_context("spawn").Process(target=os.getpid)
    start_with_safe_path(process)
    process.join()
    assert process.exitcode == 0
    assert not (tmp_path / "imported").exists()
    assert not os.environ.get("PYTHONSAFEPATH")
