#!/bin/bash
# A Slurm job that puts itself back into the queue at each time limit, until the run is done:
#
#   sbatch experiments/slurm_job.sh experiment=whtdm_snr budget=full output_dir=big
#
# Change the next four lines to suit your cluster, or override them, as in `sbatch --nodes=2 ...`.
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --time=04:00:00
#SBATCH --job-name=torchlink
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=USR1@120

srun torchlink "$@" workers="$SLURM_NTASKS"
status=$?

# Two minutes before the limit, the signal has made torchlink save its work and exit like this.
if [ "$status" -eq $((128 + $(kill -l USR1))) ]; then
    job=$SLURM_JOB_ID
    # One task of a job array has the array's own number, which would requeue all its tasks.
    if [ -n "$SLURM_ARRAY_JOB_ID" ]; then
        job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
    fi
    scontrol requeue "$job"
fi
exit "$status"
