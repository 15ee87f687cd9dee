"""Learn on workers that are batch jobs of their own, each replaced before its time limit.

    source tls.sh
    INTERFACE=ib0 python jobqueue.py OUTPUT SOURCE --sample-dims time [more flags]

This process holds the scheduler. Run it where the workers can reach it, for as long as they work.
"""

import math
import os
import signal
import subprocess
import sys

from dask_jobqueue import SLURMCluster  # PBS: PBSCluster

COMMAND = os.environ.get("DASKGRAPH_COMMAND", "learn")  # or fill
INTERFACE = os.environ.get("INTERFACE", "ib0")  # the network that joins the nodes
JOBS = int(os.environ.get("JOBS", "4"))
LIFETIME = int(os.environ.get("LIFETIME", "3000"))  # seconds, give or take a tenth
MINUTES = math.ceil((LIFETIME + LIFETIME // 10) / 60) + 5  # a job's limit, with time to retire


def learn(output: str, *arguments: str) -> int:
    cluster = SLURMCluster(  # PBS: PBSCluster
        cores=8,
        memory="16GB",
        processes=1,
        walltime=f"{MINUTES // 60:02}:{MINUTES % 60:02}:00",
        # A worker that retires in time hands its results to the others, but not a running task.
        worker_extra_args=[f"--lifetime={LIFETIME}s", f"--lifetime-stagger={LIFETIME // 10}s"],
        interface=INTERFACE,
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
        log_directory="worker-logs",
        # PBS: resource_spec="select=1:ncpus=8:mem=16GB", job_extra_directives=["-V"],
    )
    with cluster:
        cluster.adapt(minimum_jobs=JOBS, maximum_jobs=JOBS)  # replaces the workers that retire
        saving = ["--output", output, "--checkpoint", f"{output.rstrip('/')}.checkpoint"]
        joining = ["--scheduler", cluster.scheduler_address, "--wait", "3600"]
        command = [sys.executable, "-m", "daskgraph", COMMAND]
        return subprocess.call([*command, *arguments, *saving, *joining])


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the jobs are cancelled
    sys.exit(learn(*sys.argv[1:]) if len(sys.argv) > 2 else __doc__)
