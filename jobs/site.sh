# shellcheck shell=bash
# All that differs between sites. Every job reads this file, or the one that $MPMAP_SITE names.
# Source it before sbatch or mpmap submit too, since those read the SBATCH_ variables.

# module load python openmpi
# source "$HOME/mpmap/.venv/bin/activate"
# export SBATCH_ACCOUNT=cmb SBATCH_PARTITION=compute
# export SLURM_MPI_TYPE=pmix    # pmi2 for MPICH and Intel MPI; see srun --mpi=list
# export NUMBA_CACHE_DIR="$SCRATCH/mpmap-kernels"

export MPMAP_PYTHON="${MPMAP_PYTHON:-python}"
