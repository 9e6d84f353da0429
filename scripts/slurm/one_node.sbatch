#!/bin/bash
# Usage: sbatch scripts/slurm/one_node.sbatch PARTICLES -o DIR [options of mfvdm run]
# Submit it from an environment in which mfvdm is on the PATH.
#SBATCH --job-name=mfvdm
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=16
#SBATCH --mem=32G
#SBATCH --time=02:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# mfvdm takes its thread count from Slurm. A requeued job resumes where it was stopped.
exec mfvdm run "$@"
