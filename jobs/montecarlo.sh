#!/bin/bash
# A Monte Carlo array, whose task T makes COUNT realisations from number T x COUNT on.
# After COUNT come the arguments of mpmap montecarlo:
#   sbatch --array 0-9 --ntasks 32 jobs/montecarlo.sh 100 --preset array --out mc
#SBATCH --job-name=mpmap-montecarlo
#SBATCH --array=0-9
#SBATCH --time=2:00:00
#SBATCH --output=mpmap-%A_%a.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@600
set -e
# shellcheck source=/dev/null
source "${MPMAP_SITE:-jobs/site.sh}"

if [[ ! $1 =~ ^[1-9][0-9]*$ ]]; then
    echo "mpmap: the first argument must be the number of realisations for each task" >&2
    exit 2
fi
exec "$MPMAP_PYTHON" -P -m mpmap.cli.batch montecarlo "${@:2}" \
    --first "$((SLURM_ARRAY_TASK_ID * $1))" --realisations "$1"
