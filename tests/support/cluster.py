"""A private one-node SLURM on this machine, with its own key, ports and state. It never meets a site's own."""

import getpass
import os
import re
import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from support import launch

DAEMONS = {
    name: shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin") for name in ("munged", "slurmctld", "slurmd")
}
ENDED = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "NODE_FAIL")

_CONFIGURATION = """
ClusterName=parsat
SlurmctldHost={host}({address})
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
{binding}
SlurmUser={user}
SlurmdUser={user}
AuthType=auth/munge
# A requeued job waits for its old credential to expire, by default for two minutes.
AuthInfo=socket={home}/munge.socket,cred_expire=5
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
# PMIx names its folders after the job's number, which clusters side by side would share.
TmpFS={home}
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerType=sched/builtin
SchedulerParameters=batch_sched_delay=0,sched_interval=1,sched_min_interval=0
SlurmdParameters=config_overrides
KillWait=2
NodeName={host} NodeAddr={address} CPUs=4 RealMemory=64000
PartitionName=all Nodes={host} Default=YES State=UP
"""


class Cluster:
    """SLURM's commands, aimed at the private daemons."""

    def __init__(self, home):
        self.home = home

    def __call__(self, *command, status=0, cwd=None, **variables):
        variables = {"SLURM_CONF": self.home / "slurm.conf", "TMPDIR": self.home, **variables}
        return launch.run(command, status=status, cwd=cwd, env=variables)

    def submit(self, *arguments, cwd, **variables):
        return self("sbatch", "--parsable", *arguments, cwd=cwd, **variables).stdout.strip()

    def job(self, job):
        return dict(re.findall(r"(\w+)=(\S*)", self("scontrol", "show", "job", job).stdout))

    def finish(self, job, timeout=180):
        self.wait(lambda: self.job(job)["JobState"] in ENDED, timeout)
        return self.job(job)

    def wait(self, happened, timeout=180):
        deadline = time.monotonic() + timeout
        while not happened():
            if time.monotonic() > deadline:
                logs = "\n".join(log.read_text()[-3000:] for log in self.home.glob("*.log"))
                raise AssertionError(f"Still waiting after {timeout} s.\n{logs}")
            time.sleep(0.2)


@contextmanager
def running(home):
    """Start the daemons with their files in the empty folder `home`, and end them and their jobs afterwards."""
    host = socket.gethostname().partition(".")[0]
    # SLURM listens either on every address or on that of the host's name. The private key guards both.
    local = _loopback_address(socket.gethostname())
    (home / "slurm.conf").write_text(
        _CONFIGURATION.format(
            host=host,
            address=local or "127.0.0.1",
            binding="CommunicationParameters=NoInAddrAny,NoCtldInAddrAny" if local else "",
            ports=_free_ports(2),
            user=getpass.getuser(),
            home=home,
        )
    )
    (home / "cgroup.conf").write_text(_no_cgroups())
    (home / "munge.key").write_bytes(os.urandom(128))
    (home / "munge.key").chmod(0o600)
    for folder in ("state", "spool"):
        (home / folder).mkdir()
    files = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed")]

    cluster = Cluster(home)
    with ExitStack() as stack:
        stack.enter_context(_daemon(home, "munged", "--foreground", "--force", f"--socket={home}/munge.socket", *files))
        cluster.wait((home / "munge.socket").exists, 30)
        stack.enter_context(_daemon(home, "slurmctld", "-D"))
        stack.enter_context(_daemon(home, "slurmd", "-D", "-N", host))
        cluster.wait(lambda: cluster("sinfo", "-h", "-o", "%t", status=None).stdout.strip() == "idle", 60)
        try:
            yield cluster
        finally:
            cluster("scancel", "--partition=all")
            cluster.wait(lambda: not cluster("squeue", "-h").stdout, 30)


@contextmanager
def _daemon(home, name, *arguments):
    with (home / f"{name}.log").open("w") as log:
        environment = launch.environment(SLURM_CONF=home / "slurm.conf")
        process = subprocess.Popen([DAEMONS[name], *arguments], stdout=log, stderr=log, env=environment, cwd=home)
    try:
        yield
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(5)
        process.kill()
        process.wait()


def _loopback_address(name):
    with suppress(OSError):
        for line in Path("/etc/hosts").read_text().splitlines():
            if name in line.split()[1:] and "." in line.split()[0]:
                return line.split()[0] if line.startswith("127.") else None
    return None


def _free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


def _no_cgroups():
    """Return the setting that keeps slurmd away from this machine's control groups, which changed in 24.05."""
    version = re.search(r"(\d+)\.", launch.run([DAEMONS["slurmd"], "-V"]).stdout)
    return f"CgroupPlugin={'disabled' if int(version[1]) >= 24 else 'cgroup/v1'}\n"
