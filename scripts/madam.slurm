#!/usr/bin/env bash
# Usage: sbatch scripts/madam.slurm params.par
# Size the job with: madam check params.par --ranks 64
#SBATCH --job-name=madam
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --time=02:00:00
# Five minutes before the limit the ranks save a checkpoint and stop. If that was progress, the job is requeued.
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# Load the cluster's MPI, and an environment that has madam without the mpich extra:
# module load openmpi
# source "$HOME/madam-env/bin/activate"

export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}
parameters=${1:?give a parameter file}
messages=$(mktemp)
trap 'rm -f "$messages"' EXIT

# A rank that dies must end the others. srun's status is then that of a killed one, so madam's own words decide.
exec 3>&1
srun --kill-on-bad-exit=1 --cpus-per-task="$OMP_NUM_THREADS" madam "$parameters" 2>&1 >&3 | tee "$messages" >&2
status=${PIPESTATUS[0]}
if grep -q "This run has saved progress" "$messages"; then
    scontrol requeue "$SLURM_JOB_ID"  # the same command resumes from the checkpoint
fi
exit "$status"
