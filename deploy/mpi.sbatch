#!/bin/bash
# Learn on several nodes in one job. MPI starts a scheduler on rank 0 and a worker on each other.
#
#   source tls.sh
#   INTERFACE=ib0 sbatch --mem-per-cpu=2G mpi.sbatch OUTPUT SOURCE --sample-dims time [more flags]
#
# Ask for memory with --mem-per-cpu or with --mem. No line below does, as Slurm refuses both at once.
#
# To fill gaps instead, set DASKGRAPH_COMMAND=fill.
#
#SBATCH --job-name=daskgraph-mpi
#SBATCH --ntasks=8
#SBATCH --cpus-per-task=8
#SBATCH --time=04:00:00
set -eu
output=${1:?give the output, then the source and its flags}
shift
scheduler_file=scheduler-$SLURM_JOB_ID.json  # every node must see it
rm -f "$scheduler_file"  # from a run of this job that was killed
export SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK  # some versions of srun do not inherit it

# Slurm sets one of these, after --mem-per-cpu or --mem. The ranks on a node share the second.
memory=auto
if [ "${SLURM_MEM_PER_CPU:-0}" != 0 ]; then
    memory=$((SLURM_CPUS_PER_TASK * SLURM_MEM_PER_CPU))MiB
elif [ "${SLURM_MEM_PER_NODE:-0}" != 0 ]; then
    # "3(x2),2" means three ranks on each of two nodes, and two on a third.
    most=$(tr , '\n' <<<"${SLURM_TASKS_PER_NODE:-$SLURM_NTASKS}" | cut -d'(' -f1 | sort -n | tail -1)
    memory=$((SLURM_MEM_PER_NODE / most))MiB
fi

# Open MPI would bind each rank, with all of its threads, to as little as one core. MPICH takes
# the same flag.
# A plain Worker, since many MPI libraries do not let a rank start processes.
mpiexec --bind-to none -n "$SLURM_NTASKS" dask-mpi \
    --scheduler-file "$scheduler_file" \
    --interface "${INTERFACE:-ib0}" \
    --scheduler-port 0 \
    --dashboard-address 127.0.0.1:0 \
    --worker-class distributed.Worker \
    --nthreads "$SLURM_CPUS_PER_TASK" \
    --memory-limit "$memory" \
    --local-directory "${TMPDIR:-/tmp}" \
    >>"dask-$SLURM_JOB_ID.log" 2>&1 &
ranks=$!

shut_down() {
    local ask="import sys, distributed; distributed.Client(scheduler_file=sys.argv[1]).shutdown()"
    timeout 60 python -c "$ask" "$scheduler_file" || kill "$ranks" || true
    wait "$ranks" || true
    rm -f "$scheduler_file"
}
trap shut_down EXIT

daskgraph "${DASKGRAPH_COMMAND:-learn}" "$@" --output "$output" --checkpoint "${output%/}.checkpoint" \
    --scheduler-file "$scheduler_file" --workers "$((SLURM_NTASKS - 1))"
