#!/bin/bash
# Learn on one node. Near its time limit the job stops, queues itself again, and resumes.
#
#   sbatch one-node.sbatch OUTPUT SOURCE --sample-dims time [more flags of daskgraph learn]
#
# To fill gaps instead, set DASKGRAPH_COMMAND=fill.
#
#SBATCH --job-name=daskgraph
#SBATCH --cpus-per-task=16
#SBATCH --mem=32G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -eu
output=${1:?give the output, then the source and its flags}
shift
most_restarts=20

requeue() {
    kill -TERM "$learner"
    if wait "$learner"; then exit 0; fi  # it finished just in time
    if ((${SLURM_RESTART_COUNT:-0} >= most_restarts)); then
        echo "Giving up after $most_restarts restarts. Ask for more time." >&2
        exit 1
    fi
    echo "The time limit is near, so job $SLURM_JOB_ID goes back in the queue." >&2
    scontrol requeue "$SLURM_JOB_ID"
    exit 0
}
trap requeue USR1

daskgraph "${DASKGRAPH_COMMAND:-learn}" "$@" --output "$output" --checkpoint "${output%/}.checkpoint" &
learner=$!
wait "$learner"  # Bash runs traps during wait, but not during a command in the foreground
