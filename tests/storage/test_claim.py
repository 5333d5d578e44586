"""One writer for a folder, on one node and across nodes whose file locks may not reach each other."""

import socket

import pytest
from support.relaxation import Relaxation

import parsat
from parsat.storage import claim
from parsat.storage.claim import Claim

LOCKS = {"working": claim.try_lock, "local to a node": lambda _: True, "absent": lambda _: None}


@pytest.fixture(autouse=True)
def hurry(monkeypatch):
    for name, seconds in {"BEAT": 0.01, "DYING": 0.05, "SILENT": 0.15, "SILENT_BUT_LOCKED": 0.2}.items():
        monkeypatch.setattr(claim, name, seconds)


@pytest.fixture(params=LOCKS)
def elsewhere(request, tmp_path, monkeypatch):
    """The claim of a job on another node."""
    monkeypatch.setattr(claim, "try_lock", LOCKS[request.param])
    with monkeypatch.context() as patch:
        patch.setattr(socket, "gethostname", lambda: "node7")
        held = Claim(tmp_path, print)
    yield held
    held.release()


@pytest.mark.parametrize("flag", ["resume", "overwrite"])
def test_a_second_job_is_refused_and_the_first_goes_on(tmp_path, flag):
    def intrude(_):
        with pytest.raises(parsat.InputError, match="Another job is writing"):
            Relaxation().run(1, output=tmp_path, **{flag: True})

    Relaxation().run(1, dt=0.5, every=0.5, output=tmp_path, callback=intrude)
    assert parsat.load(tmp_path).times.tolist() == [0, 0.5, 1]


def test_a_live_job_on_another_node_keeps_its_claim(tmp_path, elsewhere, monkeypatch):
    for name in ("SILENT", "SILENT_BUT_LOCKED"):
        monkeypatch.setattr(claim, name, 60)
    with pytest.raises(parsat.InputError, match="on node7"):
        Claim(tmp_path, print)
    elsewhere.check()


def test_a_silent_job_on_another_node_loses_its_claim_and_knows_it(tmp_path, elsewhere):
    elsewhere.stop_beating()  # Any lock stays, as when a node fails.
    successor = Claim(tmp_path, print)
    with pytest.raises(parsat.ParsatError, match="no longer holds"):
        elsewhere.check()
    elsewhere.release()
    successor.check()
    successor.release()


@pytest.mark.parametrize("text", [f"{socket.gethostname()} 1 abc 17\n".encode(), b"", b"\xff\0"])
def test_a_dead_jobs_claim_does_not_block(tmp_path, text):
    (tmp_path / ".parsat-claim").write_bytes(text)
    Relaxation().run(1, dt=1, output=tmp_path, resume=True)
    assert parsat.load(tmp_path).status == "finished"
    assert not (tmp_path / ".parsat-claim").exists()


def test_a_job_that_has_lost_its_claim_writes_nothing_more(tmp_path):
    def usurp(_):
        (tmp_path / ".parsat-claim").unlink()
        (tmp_path / ".parsat-claim").write_text("node7 1 abc ")

    with pytest.raises(parsat.ParsatError, match="no longer holds"):
        Relaxation().run(1, dt=0.5, every=0.5, output=tmp_path, callback=usurp)
    assert parsat.load(tmp_path).times.tolist() == [0, 0.5]
    assert (tmp_path / ".parsat-claim").read_text() == "node7 1 abc "
