#!/usr/bin/env bash
# Usage: sbatch scripts/madam.slurm params.par
# Size the job with: madam check params.par --ranks 64
#SBATCH --job-name=madam
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --time=02:00:00
# Five minutes before the limit the ranks save a checkpoint and stop with exit code 4.
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append

# Load the cluster's MPI, and an environment that has madam without the mpich extra:
# module load openmpi
# source "$HOME/madam-env/bin/activate"

export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}
srun --cpus-per-task="$OMP_NUM_THREADS" madam "${1:?give a parameter file}"
status=$?
if [ "$status" -eq 4 ]; then
    scontrol requeue "$SLURM_JOB_ID"  # the same command resumes from the checkpoint
fi
exit "$status"
