"""Several MPI hosts on this machine, each with its own name, network, shared memory and cache of compiled code.

They are Linux namespaces on a switch of their own, which reaches nothing else. Needs root, iproute2 and Open MPI.
"""

import os
import shlex
import shutil
import subprocess
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from support import launch

# Takes the place of ssh.
_ENTER = """#!/bin/sh
host={home}/node${{1##*.}}; shift
export PARSAT_CACHE=$host/cache
exec nsenter --target "$(cat "$host/pid")" --net --uts --mount --wd="$PWD" sh -c "$*"
"""


def available():
    tools = all(map(shutil.which, ["ip", "nsenter", "unshare", "ompi_info"]))
    is_open_mpi = tools and "open-mpi.org" in launch.run(["mpiexec", "--version"], status=None).stdout
    return is_open_mpi and launch.run(["unshare", "--net", "--uts", "--mount", "true"], status=None).returncode == 0


class Hosts:
    def __init__(self, home):
        self.home = home

    def start(self, command, ranks):
        """Start a job with ranks[n] ranks on host number n, from the first of them. End it with `launch.finish`."""
        slots = ",".join(f"{_address(number)}:{count}" for number, count in ranks.items())
        job = ["mpiexec", "--host", slots, "-n", sum(ranks.values()), *command]
        enter = self.home / "enter"
        network = {"OMPI_MCA_btl": "self,tcp", "OMPI_MCA_plm_rsh_agent": enter, "PRTE_MCA_plm_ssh_agent": enter}
        return launch.start([enter, next(iter(ranks)), "exec " + shlex.join(map(str, job))], env=network)

    def kill(self, number):
        """Kill all that runs on a host, as a power cut would. The host itself stays."""
        holder = (self.home / f"node{number}/pid").read_text()
        network = Path(f"/proc/{holder}/ns/net").readlink()
        assert network != Path("/proc/self/ns/net").readlink()
        for entry in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if entry.name != holder and (entry / "ns/net").readlink() == network:
                    os.kill(int(entry.name), 9)


@contextmanager
def running(home, count):
    """Make hosts 1 to `count`, with their files in the empty folder `home`, and end all that runs on them after."""
    (home / "enter").write_text(_ENTER.format(home=shlex.quote(str(home))))
    (home / "enter").chmod(0o755)
    hosts = Hosts(home)
    with ExitStack() as stack:
        switch = stack.enter_context(_namespace())
        _inside(switch, "ip link add switch type bridge; ip link set switch up")
        for n in range(1, count + 1):
            host = stack.enter_context(_namespace())
            (home / f"node{n}").mkdir()
            (home / f"node{n}/pid").write_text(str(host))
            stack.callback(hosts.kill, n)
            _inside(switch, f"ip link add port{n} type veth peer name wire netns {host}")
            _inside(switch, f"ip link set port{n} master switch up")
            _inside(host, f"ip addr add {_address(n)}/24 dev wire; ip link set wire up; ip link set lo up")
            _inside(host, f"hostname node{n}; mount -t tmpfs tmpfs /dev/shm")
        yield hosts


def _address(number):
    return f"10.77.0.{number}"


@contextmanager
def _namespace():
    """Yield the number of a process that holds new namespaces, until its input closes."""
    with subprocess.Popen(["unshare", "--net", "--uts", "--mount", "cat"], stdin=subprocess.PIPE) as holder:
        while Path(f"/proc/{holder.pid}/comm").read_text() != "cat\n":
            assert holder.poll() is None
            time.sleep(0.01)
        yield holder.pid


def _inside(holder, script):
    launch.run(["nsenter", "--target", holder, "--net", "--uts", "--mount", "sh", "-ec", script])
