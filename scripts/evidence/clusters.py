"""Fits that are disturbed midway on real clusters must give a local run's draws. Needs root on Linux.

tls    A scheduler and two workers in three network namespaces. One link is cut for a while. Needs openssl.
slurm  Debian's slurmctld, slurmd and munge in a namespace, through dask-jobqueue. One job is cancelled.
"""

import argparse
import ast
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import psutil
import xarray as xr
from distributed import Client

import tvchol

HUB, CUT_SECONDS = "10.77.0.1", 15
_SLURM = """ClusterName=check
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def _run(command: str) -> None:
    subprocess.run(command.split(), check=True, stdout=subprocess.DEVNULL)


def _start(stack: ExitStack, namespace: str, command: str) -> None:
    process = stack.enter_context(subprocess.Popen(["ip", "netns", "exec", namespace, *command.split()]))
    stack.callback(process.terminate)


def _namespace(stack: ExitStack, role: str) -> str:
    name = f"tvchol-{os.getpid()}-{role}"
    _run(f"ip netns add {name}")
    stack.callback(_run, f"ip netns delete {name}")
    _run(f"ip -n {name} link set lo up")
    return name


def start_tls(stack: ExitStack, hub: str, folder: Path) -> None:
    key, certificate = folder / "node.key", folder / "node.pem"
    _run(f"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=check -keyout {key} -out {certificate}")
    settings = {"REQUIRE_ENCRYPTION": True, "TLS__CA_FILE": certificate}
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        settings |= {f"TLS__{role}__CERT": certificate, f"TLS__{role}__KEY": key}
    os.environ.update({f"DASK_DISTRIBUTED__COMM__{name}": str(value) for name, value in settings.items()})
    for step in ("link add switch type bridge", f"addr add {HUB}/24 dev switch", "link set switch up"):
        _run(f"ip -n {hub} {step}")
    dask, quiet = f"{sys.executable} -m dask", "--no-dashboard --dashboard-address 127.0.0.1:0"
    _start(stack, hub, f"{dask} scheduler --protocol tls --host {HUB} {quiet}")
    for number in (2, 3):
        worker, address = _namespace(stack, f"worker{number}"), f"10.77.0.{number}"
        _run(f"ip -n {hub} link add port{number} type veth peer name uplink netns {worker}")
        _run(f"ip -n {hub} link set port{number} master switch up")
        _run(f"ip -n {worker} addr add {address}/24 dev uplink")
        _run(f"ip -n {worker} link set uplink up")
        _start(stack, worker, f"{dask} worker tls://{HUB}:8786 --host {address} --nthreads 1 --no-nanny {quiet}")


def start_slurm(stack: ExitStack, hub: str, folder: Path) -> None:
    (folder / "slurm.conf").write_text(_SLURM.format(host=socket.gethostname().split(".")[0], folder=folder))
    (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # version 2 needs systemd
    (folder / "munge.key").touch(0o600)
    (folder / "munge.key").write_bytes(os.urandom(128))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    # With only 127.0.0.1, the resolver that SLURM calls sees no IPv4 at all.
    _run(f"ip -n {hub} addr add {HUB}/32 dev lo")
    files = " ".join(f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed"))
    _start(stack, hub, f"munged --foreground --force --socket={folder}/munge.socket {files}")
    time.sleep(2)
    _start(stack, hub, "slurmctld -D")
    _start(stack, hub, "slurmd -D")
    time.sleep(5)


def compare(client: Client, folder: Path, disturb: Callable[[], None]) -> None:
    data, options = tvchol.demo_data(), {"dates": "ME", "seed": 1, "thin": 15, "tune": 300, "progress": False}
    client.wait_for_workers(2, timeout=120)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(tvchol.fit, data, folder / "fit.zarr", client=client, **options)
        while not running.done() and not any(folder.glob("fit.zarr/sample_stats/done/c/*/*")):
            time.sleep(0.05)
        if running.done():
            running.result()
            raise SystemExit("The fit ended before it could be disturbed.")
        disturb()
        fit = running.result()
    xr.testing.assert_equal(fit.posterior.compute(), tvchol.fit(data, **options).posterior.compute())
    print("The draws equal a local run's.")


def drive_tls(folder: Path) -> None:
    def cut() -> None:
        _run("ip link set port2 down")
        time.sleep(CUT_SECONDS)
        _run("ip link set port2 up")

    with Client(f"tls://{HUB}:8786", set_as_default=False, timeout=60) as client:
        compare(client, folder, cut)


def documented_slurm_cluster(**changes: Any) -> Any:
    """The manual's own call, but for the sizes and the network that are given here."""
    from dask_jobqueue import SLURMCluster

    page = (Path(__file__).parents[2] / "docs/cluster.md").read_text(encoding="utf-8")
    (call,) = re.findall(r"with (SLURMCluster\(.*?\)) as", page, re.DOTALL)
    options = {own.arg: ast.literal_eval(own.value) for own in ast.parse(call, mode="eval").body.keywords}
    return SLURMCluster(**options | changes)


def _is_exposed(connection: Any) -> bool:
    is_open = connection.status == psutil.CONN_LISTEN and connection.laddr.ip in ("0.0.0.0", "::")
    return is_open and "python" in psutil.Process(connection.pid).exe()


def drive_slurm(folder: Path) -> None:
    with (
        documented_slurm_cluster(cores=1, memory="2GB", interface="lo", log_directory=str(folder)) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.scale(jobs=2)
        client.wait_for_workers(2, timeout=120)
        if opened := [own.laddr for own in psutil.net_connections() if own.laddr and _is_exposed(own)]:
            raise SystemExit(f"Dask listens on every interface: {opened}")
        compare(client, folder, lambda: _run(f"scancel {next(iter(cluster.workers.values())).job_id}"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cluster", choices=("tls", "slurm"))
    parser.add_argument("--inside", type=Path, help=argparse.SUPPRESS)  # the driver's run, within the namespace
    arguments = parser.parse_args()
    start, drive = {"tls": (start_tls, drive_tls), "slurm": (start_slurm, drive_slurm)}[arguments.cluster]
    if arguments.inside:
        drive(arguments.inside)
    else:
        with tempfile.TemporaryDirectory() as scratch, ExitStack() as started:
            home = _namespace(started, "hub")
            start(started, home, Path(scratch))
            driver = [sys.executable, __file__, arguments.cluster, "--inside", scratch]
            sys.exit(subprocess.run(["ip", "netns", "exec", home, *driver]).returncode)
